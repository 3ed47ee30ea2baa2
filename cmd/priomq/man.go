package main

import (
	"io"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

const manualEnd = `.SH SIGNALS
SIGHUP makes the broker reload its settings and reopen its log file.
SIGINT and SIGTERM stop it cleanly.
.SH EXIT STATUS
0 on success, 1 after a failure, and 2 for a mistake in the command line.
.SH FILES
.TP
.I /etc/priomq/config.yaml
The settings of the service.
.TP
.I /var/lib/priomq
Its sessions and retained messages.
.TP
.I /usr/share/doc/priomq/README.md
The start of the manual.
`

// newManCommand makes the page from the help texts, so that the two cannot differ.
func newManCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "man",
		Short: "Print the man page",
		Args:  noArguments,
		RunE: func(command *cobra.Command, _ []string) error {
			root := command.Root()
			page := `.TH PRIOMQ 1 "" "priomq ` + roff(root.Version) + `" "User Commands"` + "\n.nh\n.ad l\n" +
				".SH NAME\npriomq \\- " + roff(root.Short) + "\n.SH SYNOPSIS\n.B priomq\n.RI [ command \"] [\" flags ]\n" +
				".SH DESCRIPTION\n" + describe(root) + ".SH COMMANDS\n" + describeChildren(root) + manualEnd
			_, err := io.WriteString(command.OutOrStdout(), page)
			return err
		},
	}
}

func describeChildren(parent *cobra.Command) (text string) {
	for _, command := range parent.Commands() {
		if command.IsAvailableCommand() {
			text += ".SS " + roff(command.UseLine()) + "\n" + describe(command) + describeChildren(command)
		}
	}
	return text
}

func describe(command *cobra.Command) string {
	about := command.Long
	if about == "" {
		about = command.Short + "."
	}
	var text string
	for paragraph := range strings.SplitSeq(strings.Trim(about, "\n"), "\n\n") {
		text += ".PP\n" + roff(paragraph) + "\n"
	}
	command.LocalFlags().VisitAll(func(flag *pflag.Flag) {
		if flag.Hidden || flag.Name == "help" {
			return
		}
		names := "--" + flag.Name
		if flag.Shorthand != "" {
			names = "-" + flag.Shorthand + ", " + names
		}
		placeholder, usage := pflag.UnquoteUsage(flag)
		switch flag.DefValue {
		case "", "0", "0s", "false", "[]":
		default:
			usage += " (default " + flag.DefValue + ")"
		}
		text += ".TP\n\\fB" + roff(names) + "\\fR \\fI" + roff(placeholder) + "\\fR\n" + roff(usage) + "\n"
	})
	if command.Example != "" {
		text += ".PP\n.EX\n" + roff(command.Example) + "\n.EE\n"
	}
	return text
}

var roffEscapes = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "`", `\(ga`, `"`, `\(dq`, "~", `\(ti`, ".", `\&.`, "\t", "  ")

// roff keeps text as it is typed, and from being read as a request.
func roff(text string) string { return roffEscapes.Replace(text) }
