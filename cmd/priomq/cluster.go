package main

import (
	"context"
	"errors"
	"slices"

	"github.com/spf13/cobra"

	"github.com/priomq/priomq/internal/admin"
)

func newClusterCommand() *cobra.Command {
	command := newMembersCommand("cluster", "Show a cluster's nodes, or remove or replace one", 0,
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
func newMembersCommand(use, short string, names int, call adminCall) *cobra.Command {
	return callsAdmin(&cobra.Command{
		Use: use, Short: short,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != names || slices.Contains(args, "") {
				return usageError{errors.New(`write "priomq cluster", "priomq cluster remove NODE" or "priomq cluster replace VOTER FOLLOWER"`)}
			}
			return nil
		},
	}, call)
}
