// Apdugate is the gateway: it runs signed scenarios from an MQTT broker on the
// smart cards in its readers.
package main

import (
	"github.com/alecthomas/kong"

	"apdugate/agent/config"
	"apdugate/cmd/internal/cli"
)

type program struct {
	Config string `default:"${config}" placeholder:"FILE" help:"The configuration file (default ${config})."`

	Run     runCommand         `cmd:"" help:"Run the gateway."`
	Reload  reloadCommand      `cmd:"" help:"Have the running gateway read its configuration again."`
	Update  updateCommand      `cmd:"" help:"Show, install or take back updates."`
	Version cli.VersionCommand `cmd:"" help:"Print the version."`

	Completion   cli.CompletionCommand `cmd:"" help:"Print a script for shell completion."`
	Manual       cli.ManualCommand     `cmd:"" hidden:""`
	AdoptPackage adoptCommand          `cmd:"" hidden:""`
}

func main() {
	handOver()
	cli.Main("apdugate", "Runs signed scenarios from an MQTT broker on smart cards.", &program{}, kong.Vars{"config": config.DefaultPath})
}
