package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/priomq/priomq/internal/admin"
)

func newClientsCommand() *cobra.Command {
	command := &cobra.Command{
		Use: "clients", Aliases: []string{"sessions"}, Args: takes(0, "[--search TEXT | show ID | delete ID]"),
		Short: "Find a client, show its subscriptions and backlog, or delete its session",
		Example: `  priomq clients --search camera
  priomq clients show camera-7
  priomq clients delete camera-7`,
	}
	search := command.Flags().String("search", "", "list only the clients with this `TEXT` in their id, user or address")
	span := addSpan(command)
	command.AddCommand(newClientsShowCommand(), callsAdmin(
		&cobra.Command{Use: "delete ID", Short: "Delete an offline client's session, with its subscriptions and backlog", Args: takes(1, "ID")},
		func(ctx context.Context, client admin.Client, ids []string) (printable, error) {
			return client.RemoveOffline(ctx, ids[0])
		}))
	return callsAdmin(command, func(ctx context.Context, client admin.Client, _ []string) (printable, error) {
		return client.Sessions(ctx, *search, *span)
	})
}

func newClientsShowCommand() *cobra.Command {
	command := &cobra.Command{Use: "show ID", Short: "Show a client's pacing, its subscriptions, and the topics that fill its backlog", Args: takes(1, "ID")}
	span := addSpan(command)
	return callsAdmin(command, func(ctx context.Context, client admin.Client, ids []string) (printable, error) {
		return client.Detail(ctx, ids[0], *span)
	})
}
