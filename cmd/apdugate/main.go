// Apdugate is the gateway: it runs signed scenarios from an MQTT broker on the
// smart cards in its readers.
package main

import (
	"github.com/alecthomas/kong"

	"os"

	"apdugate/agent/config"
	"apdugate/cmd/apdugate/internal/agentctl"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario/certs"
)

type program struct {
	Config string `default:"${config}" placeholder:"FILE" help:"The configuration file (default ${config})."`

	Doctor   doctorCommand      `cmd:"" help:"Find what is wrong, and say how to fix it."`
	Status   statusCommand      `cmd:"" help:"Show the broker, readers, cards, locks and last errors."`
	Watch    watchCommand       `cmd:"" help:"Follow events and scenarios as they happen."`
	Selftest selftestCommand    `cmd:"" help:"Reset a card and time a harmless command, or try the LEDs."`
	APDU     apduCommand        `cmd:"" name:"apdu" help:"Send unsigned commands to a card."`
	Unlock   unlockCommand      `cmd:"" help:"End the session that holds a card."`
	Lab      labCommand         `cmd:"" help:"Lend a reader to a test tool."`
	Report   reportCommand      `cmd:"" help:"Write an archive for support, without secrets."`
	Enrol    enrolCommand       `cmd:"" aliases:"enroll" help:"Set this gateway up: key, certificate and configuration."`
	Run      runCommand         `cmd:"" help:"Run the gateway."`
	Reload   reloadCommand      `cmd:"" help:"Have the running gateway read its configuration again."`
	Update   updateCommand      `cmd:"" help:"Show, install or take back updates."`
	Version  cli.VersionCommand `cmd:"" help:"Print the version."`

	Completion   cli.CompletionCommand `cmd:"" help:"Print a script for shell completion."`
	Manual       cli.ManualCommand     `cmd:"" hidden:""`
	AdoptPackage adoptCommand          `cmd:"" hidden:""`
	ResetReaders resetReadersCommand   `cmd:"" hidden:""`
}

func (*program) Help() string {
	return `If something is wrong, start with:

    sudo apdugate doctor`
}

// AfterApply keeps doctor from naming a skipped certificate twice.
func (*program) AfterApply(k *kong.Context) error {
	if k.Command() == "doctor" {
		certs.SetDefault(certs.Reader{})
	}
	return nil
}

func (p *program) agent() agentctl.Client { return agentctl.Client{ConfigFile: p.Config} }

// readerFlag chooses a card.
type readerFlag struct {
	Reader string `placeholder:"NAME" help:"Part of the reader's name, where several hold a card."`
}

func isRoot() bool { return os.Geteuid() == 0 }

func main() {
	const description = "Runs signed scenarios from an MQTT broker on smart cards."
	execInstalledVersion()
	cli.Main("apdugate", description, &program{}, kong.Vars{"config": config.DefaultPath})
}
