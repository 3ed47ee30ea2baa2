package main

import (
	"context"
	"errors"
	"slices"

	"github.com/spf13/cobra"

	"github.com/priomq/priomq/broker"
	"github.com/priomq/priomq/internal/admin"
)

func newClusterCommand() *cobra.Command {
	command := newMembersCommand("cluster", "Show a cluster's members, or remove or replace one", 0,
		func(ctx context.Context, client admin.Client, _ []string) (printable, error) {
			return client.Cluster(ctx)
		})
	command.Example = `  priomq cluster
  priomq cluster remove edge-3
  priomq cluster replace edge-3 edge-4 --url https://edge-1.example:8080 --token-file admin.token`
	command.AddCommand(
		newMembersCommand("remove NODE", "Take a stopped node out of the cluster, and drop the messages that wait for it", 1,
			func(ctx context.Context, client admin.Client, names []string) (printable, error) {
				return client.RemoveMember(ctx, names[0], "")
			}),
		newMembersCommand("replace VOTER FOLLOWER", "Remove a stopped voter, and give its vote to a running follower", 2,
			func(ctx context.Context, client admin.Client, names []string) (printable, error) {
				return client.RemoveMember(ctx, names[0], names[1])
			}),
	)
	return command
}

// newMembersCommand makes one that takes so many names of nodes, and prints what call returns.
func newMembersCommand(use, short string, names int, call func(context.Context, admin.Client, []string) (printable, error)) *cobra.Command {
	var f adminFlags
	var asJSON bool
	command := &cobra.Command{
		Use: use, Short: short,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != names || slices.Contains(args, "") {
				return usageError{errors.New(`write "priomq cluster", "priomq cluster remove NODE" or "priomq cluster replace VOTER FOLLOWER"`)}
			}
			return nil
		},
		RunE: func(command *cobra.Command, args []string) error {
			client, err := f.client()
			if err != nil {
				return err
			}
			result, err := call(command.Context(), client, args)
			if err != nil {
				return err
			}
			return printResult(command.OutOrStdout(), result, asJSON)
		},
	}
	flags := command.Flags()
	flags.SortFlags = false
	f.addAddress(flags, "http://"+broker.DefaultConfig().Admin.Address)
	flags.BoolVar(&asJSON, "json", false, "print one JSON object in place of the text")
	f.addTLS(flags)
	return command
}
