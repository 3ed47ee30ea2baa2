package main

import (
	"fmt"
	"io"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/priomq/priomq/internal/stats"
)

func newRootCommand(stdout, stderr io.Writer) *cobra.Command {
	root := &cobra.Command{
		Use:   "priomq",
		Short: "An MQTT broker in which urgent messages overtake bulk ones",
		Long: `priomq is an MQTT broker in which urgent messages overtake bulk ones.

With no arguments it serves mqtt://127.0.0.1:1883 and ws://127.0.0.1:8083/mqtt
until it is interrupted. To mark a message as urgent, publish it with the MQTT 5
User Property priority=high.`,
		Example: `  priomq                        run with the defaults
  priomq -p 1884                run on another port
  priomq -c config.yaml         run with a config file
  priomq check -c config.yaml   validate the file and print the settings`,
		Version:                    stats.Version(),
		Args:                       noArguments,
		RunE:                       serve,
		SilenceErrors:              true,
		SilenceUsage:               true,
		SuggestionsMinimumDistance: 2,
	}
	root.SetOut(stdout)
	root.SetErr(stderr)
	root.SetVersionTemplate("priomq {{.Version}}\n")
	root.SetFlagErrorFunc(explainFlag)
	// Not persistent, so that each subcommand is free to use -c and -h otherwise.
	addConfigFlag(root)
	root.Flags().Uint16P(portFlag, "p", 0, "serve mqtt:// on this `PORT`, in place of 1883 or the config's")
	root.AddCommand(
		newBenchCommand(), newCheckCommand(), newClientsCommand(), newClusterCommand(), newControllerCommand(), newExplainCommand(),
		newImportCommand(), newManCommand(), newPasswdCommand(), newPubCommand(), newRetainedCommand(), newSendCommand(),
		newStatusCommand(), newStoreCommand(), newSubCommand(), newWatchCommand(), newWorkCommand(),
	)
	addCompletions(root)
	addCompletionCommand(root)
	return root
}

func noArguments(command *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	if args[0] == "version" {
		return usageError{fmt.Errorf("unknown command %q; did you mean --version?", args[0])}
	}
	if near := command.SuggestionsFor(args[0]); len(near) > 0 {
		return usageError{fmt.Errorf("unknown command %q; did you mean %q?", args[0], near[0])}
	}
	place := "a config file goes after -c"
	if _, err := strconv.ParseUint(args[0], 10, 16); err == nil && command.Flags().Lookup(portFlag) != nil {
		place = "a port goes after -p"
	} else if command.Flags().Lookup("topic") != nil {
		place = "a topic goes after -t, and a config file after -c"
	}
	return usageError{fmt.Errorf("unexpected argument %q; %s", args[0], place)}
}
