package main

import (
	"os"

	"apdugate/cmd/apdugatectl/internal/acl"
	"apdugate/cmd/internal/cli"
)

// brokerFileFlags says where brokers read their rules.
type brokerFileFlags struct {
	Mosquitto string `placeholder:"DIR" help:"Write Mosquitto's files into this folder, as in /etc/mosquitto/apdugate."`
	NATS      string `name:"nats" placeholder:"FILE" help:"Write the users and permissions of NATS to this file."`
}

func printWritten(paths []string) {
	for _, path := range paths {
		cli.Printf("wrote %s\n", path)
	}
}

type fleetACL struct {
	List  inventoryFlag   `embed:""`
	Files brokerFileFlags `embed:""`
}

func (*fleetACL) Help() string {
	return `Without --mosquitto and --nats, it prints Mosquitto's ACL. The inventory looks like this:

    version = 1
    [[gateway]]
    name = "gw-01"
    groups = ["north"]
    [[client]]
    name = "practice"
    groups = ["north"]    # or gateways = ["gw-01"]
    [[operator]]
    name = "operator"

Example:

    sudo apdugatectl fleet acl --inventory inventory.toml \
      --mosquitto /etc/mosquitto/apdugate
    sudo systemctl reload mosquitto`
}

func (c *fleetACL) Run() error {
	inv, err := c.List.load()
	if err != nil {
		return err
	}
	if inv == nil {
		return cli.Hint(cli.Usagef("--inventory is required"), `"apdugatectl fleet acl --help" shows one`)
	}
	if c.Files == (brokerFileFlags{}) {
		_, err := os.Stdout.Write(acl.Mosquitto(inv))
		return err
	}
	written, err := acl.Files(c.Files).Write(inv)
	printWritten(written)
	if err != nil {
		return err
	}
	cli.Printf("the rules hold once the broker has reloaded them\n")
	return nil
}
