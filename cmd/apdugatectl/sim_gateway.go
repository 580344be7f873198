package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"sync"
	"syscall"

	"apdugate/agent"
	"apdugate/agent/config"
	"apdugate/cmd/apdugatectl/internal/pki"
	"apdugate/cmd/internal/cli"
	"apdugate/drivers"
	"apdugate/drivers/sim"
)

// maxSimulated is what one process can hold on a small machine.
const maxSimulated = 10_000

type simGateway struct {
	File  string     `arg:"" help:"A gateway's configuration."`
	Count int        `placeholder:"N" help:"Run so many, named DEVICE-0001 and so on, without control sockets."`
	PKI   pki.Folder `name:"pki" placeholder:"DIR" help:"With --count, a development PKI that gives each its own certificate."`
}

func (*simGateway) Help() string {
	return "Each [[reader]] becomes a simulated reader that holds a simulated eGK, whatever its driver. With " +
		`driver = "sim" it can name an image. With driver = "pn532" the card is contactless, and its CAN is ` +
		sim.DefaultCAN + `.

Example:

    apdugatectl sim gateway gateway.toml --count 1000 --pki pki`
}

func (c *simGateway) Run(ctx context.Context) error {
	switch {
	case c.Count == 0 && c.PKI == "":
		return cli.RunGateway(ctx, c.File, simulateReaders, nil)
	case c.Count == 0:
		return cli.Usagef("--pki needs --count")
	case c.Count < 1 || c.Count > maxSimulated:
		return cli.Usagef("--count takes 1 to %d", maxSimulated)
	}
	template, err := config.Load(c.File)
	if err != nil {
		return cli.Usage(err)
	}
	if c.PKI == "" && template.MQTT.Cert != "" {
		return cli.Usagef("--count needs --pki here: the certificate in %s names one gateway,"+
			" and the broker would ignore the others", c.File)
	}
	folder, err := os.MkdirTemp("", "apdugate-fleet-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(folder)
	ctx, stop := signal.NotifyContext(ctx, syscall.SIGHUP) // a closed terminal must not leave keys behind
	var running sync.WaitGroup
	defer running.Wait()
	defer stop()
	for number := 1; number <= c.Count && ctx.Err() == nil; number++ {
		gateway, err := c.newMember(*template, number, folder)
		if err != nil {
			return cli.Usage(err)
		}
		running.Go(func() { gateway.Run(ctx) })
	}
	cli.Printf("%d gateways run until you interrupt them; the first one logs\n", c.Count)
	<-ctx.Done()
	return nil
}

func (c *simGateway) newMember(cfg config.Config, number int, folder string) (*agent.Agent, error) {
	cfg.Device = fmt.Sprintf("%.58s-%04d", cfg.Device, number)
	cfg.StateDir = filepath.Join(folder, cfg.Device)
	cfg.MQTT.ClientID = ""
	cfg.Metrics.Enabled = false
	if c.PKI != "" {
		if err := c.PKI.IssueUnrecordedLogin(cfg.Device, cfg.StateDir); err != nil {
			return nil, err
		}
		cfg.MQTT.Cert = cfg.StateDir + ".pem"
		cfg.MQTT.Key = cfg.StateDir + ".key"
	}
	readers, err := simulateReaders(&cfg)
	if err != nil {
		return nil, err
	}
	options := agent.Options{Version: cli.Version(), Drivers: readers}
	if number == 1 {
		options.Logger = cli.Logger()
	}
	return agent.New(&cfg, options)
}

func simulateReaders(cfg *config.Config) (list []drivers.Driver, err error) {
	for i, block := range cfg.Readers {
		card, err := loadCard(block.Image)
		if err != nil {
			return nil, err
		}
		reader := sim.NewReader(cmp.Or(block.Name, fmt.Sprint("Simulated reader ", i+1)))
		if block.Driver == config.PN532 {
			reader.Insert(card.Contactless(sim.DefaultCAN))
		} else {
			reader.Insert(card)
		}
		list = append(list, reader)
	}
	return list, nil
}
