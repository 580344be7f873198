package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/term"
)

// Console asks a person at the terminal, with line editing and a history that is never stored.
type Console struct{ editor *term.Terminal }

// Ask returns one line. The error is [io.EOF] after Ctrl-D or Ctrl-C.
func (c *Console) Ask(ctx context.Context, prompt string) (string, error) {
	if c.editor == nil {
		c.editor = term.NewTerminal(struct {
			io.Reader
			io.Writer
		}{os.Stdin, os.Stderr}, "")
	}
	input := int(os.Stdin.Fd())
	width, height, err := term.GetSize(input)
	if err == nil && width > 0 {
		_ = c.editor.SetSize(width, height) // it only redraws
	}
	cooked, err := term.MakeRaw(input)
	if err != nil {
		return "", err
	}
	defer term.Restore(input, cooked) //nolint:errcheck // the terminal may be gone
	c.editor.SetPrompt(prompt)
	var line string
	read := make(chan error, 1)
	go func() {
		var err error
		line, err = c.editor.ReadLine()
		read <- err
	}()
	select {
	case err := <-read:
		if err != nil {
			fmt.Fprint(os.Stderr, "\r\n")
		}
		return strings.TrimSpace(line), err
	case <-ctx.Done():
		return "", io.EOF
	}
}

// Prompt hands over each line that a person types, until they leave or handle fails.
func Prompt(ctx context.Context, prompt string, handle func(line string) error) error {
	var console Console
	for {
		line, err := console.Ask(ctx, prompt)
		if errors.Is(err, io.EOF) || strings.EqualFold(line, "exit") || strings.EqualFold(line, "quit") {
			return nil
		}
		if err == nil {
			err = handle(line)
		}
		if err != nil {
			return err
		}
	}
}
