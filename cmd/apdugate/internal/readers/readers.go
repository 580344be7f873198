// Package readers turns the [[reader]] blocks of a configuration into drivers.
// It is the one place where the gateway's program names them.
package readers

import (
	"fmt"
	"os"

	"apdugate/agent/config"
	"apdugate/cmd/internal/cli"
	"apdugate/drivers"
	"apdugate/drivers/pcsc"
	"apdugate/drivers/pn532"
	"apdugate/drivers/seacl"
)

// recoveryVariable is set by a unit whose package has apdugate-pcscd.path. An update brings no units.
const recoveryVariable = "APDUGATE_PCSCD_RECOVERY"

// Drivers opens no reader, so it also serves to check a configuration.
func Drivers(cfg *config.Config) ([]drivers.Driver, error) {
	var list []drivers.Driver
	var matches []string
	for _, reader := range cfg.Readers {
		switch reader.Driver {
		case config.PCSC:
			matches = append(matches, reader.Match)
		case config.Sim:
			err := fmt.Errorf("the reader %q is simulated, and the gateway program contains no simulator", reader.Name)
			return nil, cli.Hint(err, "run this configuration with: apdugatectl sim gateway FILE")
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
		list = append(list, newPCSC(matches, cfg.StateDir))
	}
	return list, nil
}

func newPCSC(matches []string, stateDir string) drivers.Driver {
	driver := pcsc.New(matches...)
	driver.RememberHangsIn(stateDir)
	if folder := os.Getenv(recoveryVariable); folder != "" {
		driver.RecoverThrough(folder, cli.Logger())
	}
	return driver
}
