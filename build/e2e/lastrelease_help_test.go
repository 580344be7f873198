//go:build e2e

package e2e

import (
	"regexp"
	"slices"
	"strings"
	"testing"
)

func TestLastReleasesCommandsAndFlagsRemain(t *testing.T) {
	old := lastRelease(t)
	// No help lists the hidden commands, but that release's units and package scripts call them.
	compareHelp(t, old.gateway, today.gateway, "", "manual", "adopt-package", "update work")
	compareHelp(t, old.ctl, today.ctl, "", "manual")
}

// compareHelp compares the help of each command, and of all under it.
func compareHelp(t *testing.T, oldProgram, newProgram string, commands ...string) {
	t.Helper()
	dir := t.TempDir()
	for _, command := range commands {
		before := parseHelp(run(t, dir, oldProgram+" "+command+" --help"))
		if !slices.Contains(before.offers, "--config=") || command == "" && len(before.commands) == 0 {
			t.Fatalf("the help of %q was not understood: %+v", command, before)
		}
		output, err := try(t, dir, newProgram+" "+command+" --help")
		if err != nil {
			t.Errorf("%s %s: %v\n%s", newProgram, command, err, output)
			continue
		}
		for _, loss := range before.losses(parseHelp(output)) {
			t.Errorf("%s %s %s", newProgram, command, loss)
		}
		compareHelp(t, oldProgram, newProgram, before.commands...)
	}
}

// help is what a script may rely on in one command's help.
type help struct {
	// commands are those under it, each with all its words.
	commands []string
	// offers holds commands, their aliases, variables, and flags, with a "=" if they take a value.
	offers []string
	// demands holds the flags that cannot be left out.
	demands []string
}

var (
	helpCommand  = regexp.MustCompile(`(?m)^  ([a-z][\w-]*(?: [a-z][\w-]*)*)(?: \((\S+)\))?(?:  |$)`)
	helpFlag     = regexp.MustCompile(`(?m)^  (?:(-\w), |    )?(--[\w\[\]-]+=?)`)
	helpVariable = regexp.MustCompile(`\$APDUGATE_\w+`)
	helpDemand   = regexp.MustCompile(` (--[\w-]+)`)
)

func parseHelp(text string) (h help) {
	_, list, _ := strings.Cut(text, "\nCommands:\n")
	for _, match := range helpCommand.FindAllStringSubmatch(list, -1) {
		h.commands = append(h.commands, match[1])
		h.offers = append(h.offers, match[1])
		h.offers = append(h.offers, strings.Split(match[2], ",")...)
	}
	_, flags, _ := strings.Cut(text, "\nFlags:\n")
	for _, match := range helpFlag.FindAllStringSubmatch(flags, -1) {
		h.offers = append(h.offers, match[1], match[2])
	}
	h.offers = append(h.offers, helpVariable.FindAllString(flags, -1)...)
	h.offers = slices.DeleteFunc(h.offers, func(offer string) bool { return offer == "" })
	usage, _, _ := strings.Cut(text, "\n\n")
	for _, match := range helpDemand.FindAllStringSubmatch(usage, -1) {
		h.demands = append(h.demands, match[1])
	}
	return h
}

func (h help) losses(later help) (losses []string) {
	for _, offer := range h.offers {
		if !slices.Contains(later.offers, offer) {
			losses = append(losses, "lacks "+offer)
		}
	}
	for _, demand := range later.demands {
		if !slices.Contains(h.demands, demand) {
			losses = append(losses, "demands "+demand)
		}
	}
	return losses
}

func TestLastReleasesHelpShowsLosses(t *testing.T) {
	const text = `Usage: tool pki --device=NAME <command> [flags]

Flags:
  -o, --out=FILE    Where to write.
      --json        Print JSON.

Broker
  --ca=FILE    The CA
               ($APDUGATE_CA).

Commands:
  pki init             Make two CAs and a signer, and
                       all the rest.
  pki enrol (enroll)   Set it up.
`
	for _, c := range []struct{ old, new, want string }{
		{"Broker\n", "Broker\n  --more    More.\n", ""},
		{" --device=NAME", "", ""},
		{"<command>", "--ca=FILE <command>", "demands --ca"},
		{"-o, ", "    ", "lacks -o"},
		{"--json ", "--json=", "lacks --json"},
		{"--ca=", "--root=", "lacks --ca="},
		{"_CA", "_ROOT", "lacks $APDUGATE_CA"},
		{"pki init", "pki make", "lacks pki init"},
		{"(enroll)", "", "lacks enroll"},
	} {
		later := parseHelp(strings.Replace(text, c.old, c.new, 1))
		if got := strings.Join(parseHelp(text).losses(later), "; "); got != c.want {
			t.Errorf("with %q for %q: got %q, want %q", c.new, c.old, got, c.want)
		}
	}
}
