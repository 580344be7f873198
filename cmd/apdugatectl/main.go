// Apdugatectl is the tool of producers and operators: it signs, sends and
// explains scenarios, and simulates cards and gateways.
package main

import "apdugate/cmd/internal/cli"

type program struct {
	Config string `env:"APDUGATE_CONFIG" placeholder:"FILE" help:"Settings for the broker and the signer (default ~/.config/apdugate/ctl.toml)."`

	Demo     demoCommand        `cmd:"" help:"Show a whole installation at work, with nothing to set up."`
	Send     sendCommand        `cmd:"" help:"Run scripts on a gateway's card."`
	Cards    cardsCommand       `cmd:"" help:"List a gateway's cards."`
	Sign     signCommand        `cmd:"" help:"Turn a script into a signed scenario."`
	Inspect  inspectCommand     `cmd:"" help:"Explain and verify a scenario, an envelope or a receipt."`
	PKI      pkiCommand         `cmd:"" name:"pki" help:"Make certificates for development, and answer OCSP for them."`
	Fleet    fleetCommand       `cmd:"" help:"Look after many gateways."`
	Release  releaseCommand     `cmd:"" help:"Make release keys, and sign updates."`
	Sim      simCommand         `cmd:"" help:"Simulate a card or a gateway."`
	Lab      labCommand         `cmd:"" help:"Be a test tool for a secure element that connects over TCP."`
	Door     doorCommand        `cmd:"" help:"Manage a door-access card."`
	Carshare carshareCommand    `cmd:"" help:"Manage and use a car-sharing card."`
	Version  cli.VersionCommand `cmd:"" help:"Print the version."`

	Completion cli.CompletionCommand `cmd:"" help:"Print a script for shell completion."`
	Manual     cli.ManualCommand     `cmd:"" hidden:""`
}

func (*program) Help() string {
	return `Flags that stay the same can stand in the configuration file, or in APDUGATE_* variables, which outrank it:

    broker = "mqtts://broker.example"
    ca = "pki/broker-ca.pem"
    cert = "pki/practice.pem"
    key = "pki/practice.key"
    gateway_ca = "pki/broker-ca.pem"
    signer_cert = "pki/signer.pem"
    signer_key = "pki/signer.key"`
}

func main() {
	cli.Main("apdugatectl", "Signs, sends and explains scenarios for apdugate gateways.", &program{})
}
