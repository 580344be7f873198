package enrol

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
	"apdugate/scenario/text"
)

// maxTries bounds how often one question is asked.
const maxTries = 5

// question stands for a flag of the first step.
type question struct {
	flag     string
	prompt   string
	answered bool
	optional bool
	// take keeps an answer and checks it.
	take func(answer string) error
}

func (o *Options) questions() []question {
	return []question{
		{
			flag:     "--device",
			prompt:   "This gateway's name",
			answered: o.Device != "",
			take:     o.takeDevice,
		},
		{
			flag:     "--broker",
			prompt:   "The broker, as in mqtts://host:8883",
			answered: o.Brokers != nil,
			take:     o.takeBroker,
		},
		{
			flag:     "--ca",
			prompt:   "File with the broker's CA",
			answered: o.CAFile != "",
			optional: true,
			take:     o.takeCA,
		},
		{
			flag:     "--anchor",
			prompt:   "File with the CA of the scenario signers",
			answered: o.AnchorFiles != nil,
			take:     o.takeAnchor,
		},
		{
			flag:     "--client",
			prompt:   "The client to admit",
			answered: o.Clients != nil,
			take:     o.takeClient,
		},
		{
			flag:     "--release-key",
			prompt:   "File with the release key",
			answered: o.ReleaseKeyFile != "",
			optional: true,
			take:     o.takeReleaseKey,
		},
		{
			flag:     "--pn532",
			prompt:   "A PN532's bus: spi, i2c or uart",
			answered: o.PN532Bus != "",
			optional: true,
			take:     o.takeBus,
		},
	}
}

func (o *Options) takeDevice(name string) error {
	o.Device = name
	return api.CheckName(name)
}

func (o *Options) takeBroker(url string) error {
	o.Brokers = []string{url}
	return config.CheckBroker(url)
}

func (o *Options) takeCA(path string) error {
	o.CAFile = path
	_, err := readBrokerCAs(path)
	return err
}

func (o *Options) takeAnchor(path string) error {
	o.AnchorFiles = []string{path}
	_, err := readAnchors(o.AnchorFiles)
	return err
}

func (o *Options) takeClient(name string) error {
	o.Clients = []string{name}
	return api.CheckName(name)
}

func (o *Options) takeReleaseKey(path string) error {
	o.ReleaseKeyFile = path
	_, err := readReleaseKey(path)
	return err
}

func (o *Options) takeBus(bus string) error {
	o.PN532Bus = strings.ToLower(bus)
	if usualPorts[config.Bus(o.PN532Bus)] == "" {
		return errors.New("a USB reader needs no answer here")
	}
	return nil
}

// complete asks only if an option that is needed is missing.
func (e *Enrolment) complete(ctx context.Context, options *Options) error {
	questions := options.questions()
	var missing []string
	for _, q := range questions {
		if !q.answered && !q.optional {
			missing = append(missing, q.flag)
		}
	}
	if missing == nil {
		return nil
	}
	if e.Console == nil {
		return cli.Hint(cli.Usagef("missing flags: %s", strings.Join(missing, ", ")), "see apdugate enrol --help")
	}
	for _, q := range questions {
		if q.answered {
			continue
		}
		if err := e.ask(ctx, q); err != nil {
			return err
		}
	}
	return nil
}

func (e *Enrolment) ask(ctx context.Context, q question) error {
	if q.optional {
		q.prompt += " (Enter for none)"
	}
	for range maxTries {
		answer, err := e.Console.Ask(ctx, q.prompt+": ")
		if err != nil {
			return err
		}
		err = q.take(expandHome(answer))
		if err == nil || answer == "" && q.optional {
			return nil
		}
		fmt.Fprintln(e.Messages, "  "+cli.Wrap(text.Printable(err.Error()), 2))
	}
	return cli.Usagef("no usable answer for %s; nothing was written", q.flag)
}

// expandHome does what the shell would have done, before sudo.
func expandHome(path string) string {
	rest, isAtHome := strings.CutPrefix(path, "~/")
	if !isAtHome {
		return path
	}
	account, err := user.Lookup(cmp.Or(os.Getenv("SUDO_USER"), os.Getenv("USER")))
	if err != nil {
		return path
	}
	return filepath.Join(account.HomeDir, rest)
}
