package main

import (
	"context"
	"fmt"
	"os"
	"runtime/debug"

	"apdugate/agent/config"
	"apdugate/cmd/internal/cli"
	"apdugate/drivers"
	"apdugate/drivers/pcsc"
	"apdugate/drivers/pn532"
	"apdugate/drivers/seacl"
	"apdugate/firmware"
)

// gcPercent keeps the heap close to the little that is in use. Go's default lets it grow to 4 MB at least.
const gcPercent = 25

// recoveryVariable is set by a unit whose package has apdugate-pcscd.path. An update brings no units.
const recoveryVariable = "APDUGATE_PCSCD_RECOVERY"

type runCommand struct{}

func (runCommand) Help() string {
	return `It needs neither broker nor reader to start, and keeps trying both. SIGHUP reloads trust settings and access rules. SIGTERM lets a running scenario finish.

Example:

    apdugate run --config gateway.toml`
}

func (runCommand) Run(ctx context.Context, p *program) error {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(gcPercent)
	}
	return cli.RunGateway(ctx, p.Config, makeDrivers, &firmware.System)
}

func makeDrivers(cfg *config.Config) ([]drivers.Driver, error) {
	var list []drivers.Driver
	var matches []string
	for _, reader := range cfg.Readers {
		switch reader.Driver {
		case config.PCSC:
			matches = append(matches, reader.Match)
		case config.Sim:
			return nil, cli.Hint(fmt.Errorf("the reader %q is simulated, and the gateway program contains no simulator", reader.Name),
				"run this configuration with: apdugatectl sim gateway FILE")
		case config.SEACL:
			list = append(list, seacl.New(reader.Name, reader.Listen))
		case config.PN532:
			driver, err := pn532.New(reader.PN532())
			if err != nil {
				return nil, err
			}
			list = append(list, driver)
		}
	}
	if matches != nil { // one driver for all blocks, so that no reader is taken twice
		driver := pcsc.New(matches...)
		driver.RememberHangsIn(cfg.StateDir)
		if folder := os.Getenv(recoveryVariable); folder != "" {
			driver.RecoverThrough(folder, cli.Logger())
		}
		list = append(list, driver)
	}
	return list, nil
}
