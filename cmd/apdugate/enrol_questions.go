package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/user"
	"path/filepath"
	"strings"

	"apdugate/agent/api"
	"apdugate/agent/config"
	"apdugate/cmd/internal/cli"
	"apdugate/scenario/certs"
	"apdugate/scenario/text"
)

// maxTries bounds how often one question is asked.
const maxTries = 5

// question stands for a flag of the first step.
type question struct {
	flag, prompt string
	given        bool
	optional     bool
	// take checks an answer and keeps it.
	take func(answer string) error
}

func (c *enrolCommand) questions() []question {
	readable := func(path string) error {
		_, err := certs.Default().For(certs.ServerCA).ReadFiles(path)
		return err
	}
	return []question{
		{"--device", "This gateway's name", c.Device != "", false, func(s string) error { c.Device = s; return api.CheckName(s) }},
		{"--broker", "The broker, as in mqtts://host:8883", c.Broker != nil, false, func(s string) error { c.Broker = []string{s}; return config.CheckBroker(s) }},
		{"--ca", "File with the broker's CA", c.CA != "", true, func(s string) error { c.CA = s; return readable(s) }},
		{"--anchor", "File with the CA of the scenario signers", c.Anchor != nil, false, func(s string) error { c.Anchor = []string{s}; _, err := c.readAnchors(); return err }},
		{"--client", "The client to admit", c.Client != nil, false, func(s string) error { c.Client = []string{s}; return api.CheckName(s) }},
		{"--release-key", "File with the release key", c.ReleaseKey != "", true, func(s string) error {
			c.ReleaseKey = s
			_, err := config.Update{Keys: []string{s}}.ReadKeys()
			return err
		}},
		{"--pn532", "A PN532's bus: spi, i2c or uart", c.PN532 != "", true, func(s string) error {
			if c.PN532 = strings.ToLower(s); usualPorts[config.Bus(c.PN532)] == "" {
				return errors.New("a USB reader needs no answer here")
			}
			return nil
		}},
	}
}

// complete asks only if a flag that is needed is missing.
func (c *enrolCommand) complete(ctx context.Context) error {
	var missing []string
	for _, q := range c.questions() {
		if !q.given && !q.optional {
			missing = append(missing, q.flag)
		}
	}
	switch {
	case missing == nil:
		return nil
	case c.console == nil:
		return cli.Usage(cli.Hint(fmt.Errorf("missing flags: %s", strings.Join(missing, ", ")), "see apdugate enrol --help"))
	}
	for _, q := range c.questions() {
		if !q.given {
			if err := c.ask(ctx, q); err != nil {
				return err
			}
		}
	}
	return nil
}

func (c *enrolCommand) ask(ctx context.Context, q question) error {
	if q.optional {
		q.prompt += " (Enter for none)"
	}
	for range maxTries {
		answer, err := c.console.Ask(ctx, q.prompt+": ")
		if err != nil {
			return err
		}
		if rest, atHome := strings.CutPrefix(answer, "~/"); atHome { // as the shell would have done, before sudo
			if account, err := user.Lookup(cmp.Or(os.Getenv("SUDO_USER"), os.Getenv("USER"))); err == nil {
				answer = filepath.Join(account.HomeDir, rest)
			}
		}
		if err = q.take(answer); err == nil || answer == "" && q.optional {
			return nil
		}
		fmt.Fprintln(os.Stderr, "  "+cli.Wrap(text.Printable(err.Error()), 2))
	}
	return cli.Usagef("no usable answer for %s; nothing was written", q.flag)
}
