package main

import (
	"fmt"
	"os"

	"apdugate/agent/receipt"
	"apdugate/cmd/apdugatectl/internal/inspect"
	"apdugate/cmd/internal/cli"
)

// receiptFile is written after each reply, so that it is whole however the run ends. A nil one keeps nothing.
type receiptFile struct {
	path      string
	exchanges int
}

// reserveReceipt takes the name before anything is sent.
func (c *sendCommand) reserveReceipt() (*receiptFile, error) {
	switch {
	case c.Receipt == "":
		return nil, nil
	case c.Receipt == "-":
		return nil, cli.Usagef("--receipt takes a file, and not standard output")
	case !c.Session.Gateway.Broker.Seal.seals():
		return nil, cli.Usagef("--receipt needs --gateway-ca: only a sealed reply is signed")
	}
	f := &receiptFile{path: string(c.Receipt)}
	if err := cli.CreateFiles(f.holding(receipt.Receipt{})); err != nil {
		return nil, cli.Usagef("--receipt: %w", err)
	}
	return f, nil
}

func (f *receiptFile) holding(kept receipt.Receipt) cli.File {
	return cli.File{Path: f.path, Mode: 0o600, Content: kept.Encode()}
}

func (f *receiptFile) save(kept receipt.Receipt) error {
	if f == nil || len(kept.Exchanges) == f.exchanges {
		return nil
	}
	file := f.holding(kept)
	if err := cli.ReplaceFile(file); err != nil {
		return fmt.Errorf("the gateway has answered, but the receipt cannot be written: %w", err)
	}
	f.exchanges = len(kept.Exchanges)
	if len(file.Content) > inspect.MaxReceiptSize {
		return fmt.Errorf("the receipt has grown past the %d MiB that inspect reads", inspect.MaxReceiptSize>>20)
	}
	return nil
}

// removeIfEmpty frees the name for the next try.
func (f *receiptFile) removeIfEmpty() {
	if f != nil && f.exchanges == 0 {
		os.Remove(f.path)
		cli.Fprintf(os.Stderr, "apdugatectl: %s is not written, since no script has got a signed reply\n", f.path)
	}
}
