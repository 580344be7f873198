package cli

import (
	"fmt"
	"strings"
	"time"

	"github.com/alecthomas/kong"
)

// commands lists a program's visible commands, each before those under it.
func commands(node *kong.Node) []*kong.Node {
	list := []*kong.Node{node}
	for _, child := range node.Children {
		if !child.Hidden {
			list = append(list, commands(child)...)
		}
	}
	return list
}

// ManualCommand prints the program's man page, which so cannot fall behind its help.
type ManualCommand struct{}

// Run prints roff.
func (ManualCommand) Run(k *kong.Context) error {
	var page strings.Builder
	name := k.Model.Name
	fmt.Fprintf(&page, ".TH %s 1 %q %q\n", strings.ToUpper(name), Date().Format(time.DateOnly), name+" "+Version())
	fmt.Fprintf(&page, ".SH NAME\n%s \\- %s\n", name, roff(k.Model.Help))
	fmt.Fprintf(&page, ".SH SYNOPSIS\n.B %s\n.I command\n[flags]\n.SH COMMANDS\n", name)
	for _, node := range commands(k.Model.Node) {
		fmt.Fprintf(&page, ".SS %s\n%s\n", roff(strings.Join(wordsOf(node), " ")), roff(node.Help))
		for paragraph := range strings.SplitSeq(node.Detail, "\n\n") {
			if strings.HasPrefix(paragraph, " ") {
				fmt.Fprintf(&page, ".PP\n.nf\n%s\n.fi\n", roff(paragraph))
			} else if paragraph != "" {
				fmt.Fprintf(&page, ".PP\n%s\n", roff(paragraph))
			}
		}
		for _, argument := range node.Positional {
			fmt.Fprintf(&page, ".TP\n.I %s\n%s\n", roff(argument.Summary()), roff(argument.Help))
		}
		for _, flag := range node.Flags {
			if !flag.Hidden {
				help := kong.DefaultHelpValueFormatter(flag.Value)
				fmt.Fprintf(&page, ".TP\n.B %s\n%s\n", roff(flag.String()), roff(help))
			}
		}
	}
	page.WriteString(".SH EXIT STATUS\n0 for success, 1 for failure, 2 for wrong usage or configuration.\n")
	page.WriteString(".SH SEE ALSO\nThe manual in /usr/share/doc/apdugate.\n")
	_, err := fmt.Print(page.String())
	return err
}

func roff(s string) string {
	return strings.NewReplacer(`\`, `\e`, "-", `\-`, `"`, `\(dq`, "'", `\(aq`, "\n.", "\n\\&.").Replace(s)
}

// wordsOf returns what is typed to reach a command, from the program's name on.
func wordsOf(node *kong.Node) []string {
	if node == nil {
		return nil
	}
	return append(wordsOf(node.Parent), node.Name)
}

// CompletionCommand prints a script that completes commands and flags.
type CompletionCommand struct {
	Shell string `arg:"" optional:"" enum:"bash,zsh" default:"bash" help:"bash or zsh."`
}

// Help has an example.
func (CompletionCommand) Help() string {
	return "The package installs it. Without the package:\n\n    source <(apdugatectl completion bash)"
}

// Run prints the script.
func (c CompletionCommand) Run(k *kong.Context) error {
	var paths, cases []string
	for _, node := range commands(k.Model.Node) {
		var children, flags []string
		for _, child := range node.Children {
			if !child.Hidden {
				children = append(children, child.Name)
			}
		}
		for _, group := range node.AllFlags(true) {
			for _, flag := range group {
				flags = append(flags, "--"+flag.Name)
			}
		}
		path := strings.Join(wordsOf(node), "/")
		paths = append(paths, path)
		commandList := strings.Join(children, " ")
		flagList := strings.Join(flags, " ")
		cases = append(cases, fmt.Sprintf("\t%s) commands=%q flags=%q ;;\n", path, commandList, flagList))
	}
	script := bashCompletion
	if c.Shell == "zsh" {
		script = "#compdef %[1]s\nautoload -U +X bashcompinit && bashcompinit\n" + script
	}
	_, err := fmt.Printf(script, k.Model.Name, strings.Join(paths, " | "), strings.Join(cases, ""))
	return err
}

const bashCompletion = `_%[1]s_words() {
	local at=%[1]s word commands flags current=${COMP_WORDS[COMP_CWORD]}
	for word in "${COMP_WORDS[@]:0:$COMP_CWORD}"; do
		case $at/$word in %[2]s) at=$at/$word ;; esac
	done
	case $at in
%[3]s	esac
	[[ $current != -* ]] || commands=$flags
	COMPREPLY=($(compgen -W "$commands" -- "$current"))
}
complete -o default -F _%[1]s_words %[1]s
`
