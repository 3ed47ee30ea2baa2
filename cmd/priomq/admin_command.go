package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/priomq/priomq/broker"
	"github.com/priomq/priomq/internal/admin"
)

// adminCall asks a broker's admin server. It returns what to print, or nil.
type adminCall func(ctx context.Context, client admin.Client, args []string) (printable, error)

// callsAdmin gives a command the flags that reach an admin server, after its own, and has it print what call returns.
func callsAdmin(command *cobra.Command, call adminCall) *cobra.Command {
	var f adminFlags
	flags := command.Flags()
	flags.SortFlags = false
	f.addAddress(flags, "http://"+broker.DefaultConfig().Admin.Address)
	asJSON := flags.Bool("json", false, "print JSON in place of the text")
	f.addTLS(flags)
	command.RunE = func(command *cobra.Command, args []string) error {
		client, err := f.client()
		if err != nil {
			return err
		}
		result, err := call(command.Context(), client, args)
		if err != nil || result == nil {
			return err
		}
		return printResult(command.OutOrStdout(), result, *asJSON)
	}
	return command
}

// takes checks that a command has so many arguments and the named flags, and else shows its form.
func takes(arguments int, form string, flags ...string) cobra.PositionalArgs {
	return func(command *cobra.Command, args []string) error {
		complete := len(args) == arguments
		for _, name := range flags {
			complete = complete && command.Flags().Changed(name)
		}
		if !complete {
			return usageError{fmt.Errorf("write %q", command.CommandPath()+" "+form)}
		}
		return nil
	}
}

func addSpan(command *cobra.Command) *admin.Span {
	span := new(admin.Span)
	command.Flags().IntVar(&span.Limit, "limit", 50, "list at most `N` rows")
	command.Flags().IntVar(&span.Offset, "offset", 0, "skip the first `N` rows")
	command.PreRunE = func(*cobra.Command, []string) error { return checkSpan(*span) }
	return span
}

func checkSpan(span admin.Span) error {
	if span.Limit < 0 || span.Limit > admin.MaxLimit || span.Offset < 0 {
		return usageError{fmt.Errorf("--limit takes 0 to %d, and --offset 0 or more", admin.MaxLimit)}
	}
	return nil
}
