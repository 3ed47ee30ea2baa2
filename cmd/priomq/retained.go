package main

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/priomq/priomq/internal/admin"
)

func newRetainedCommand() *cobra.Command {
	command := &cobra.Command{
		Use: "retained", Short: "List, browse or delete a running broker's retained messages", Args: takes(0, "[tree | delete] [-t FILTER]"),
		Example: `  priomq retained -t 'plant/+/state'
  priomq retained tree -t plant
  priomq retained delete -t 'plant/line-1/#'`,
	}
	filter := command.Flags().StringP("topic", "t", "#", "list the messages that this `FILTER` matches")
	span := addSpan(command)
	command.AddCommand(newRetainedTreeCommand(), newRetainedDeleteCommand())
	return callsAdmin(command, func(ctx context.Context, client admin.Client, _ []string) (printable, error) {
		return client.Retained(ctx, *filter, *span)
	})
}

func newRetainedTreeCommand() *cobra.Command {
	command := &cobra.Command{Use: "tree", Short: "List the branches below a topic, and how much each retains", Args: takes(0, "[-t TOPIC]")}
	start := command.Flags().StringP("topic", "t", "", "start below this `TOPIC`, and not at the root")
	span := addSpan(command)
	return callsAdmin(command, func(ctx context.Context, client admin.Client, _ []string) (printable, error) {
		if !command.Flags().Changed("topic") {
			return client.Tree(ctx, "", *span)
		}
		prefix, err := treePrefix(*start)
		if err != nil {
			return nil, err
		}
		return client.Tree(ctx, prefix, *span)
	})
}

// treePrefix takes plant, plant/ and plant/# for the same branch.
func treePrefix(start string) (string, error) {
	if start == "#" {
		return "", nil
	}
	prefix := strings.TrimSuffix(start, "#")
	if strings.ContainsAny(prefix, "+#") || prefix != start && !strings.HasSuffix(prefix, "/") {
		return "", usageError{fmt.Errorf("--topic is %.80q; a tree starts at one topic, and \"priomq retained -t FILTER\" takes wildcards", start)}
	}
	return strings.TrimSuffix(prefix, "/") + "/", nil
}

func newRetainedDeleteCommand() *cobra.Command {
	command := &cobra.Command{Use: "delete", Short: "Delete the retained messages that a filter matches", Args: takes(0, "-t FILTER", "topic")}
	filter := command.Flags().StringP("topic", "t", "", "delete the messages that this `FILTER` matches")
	onlyOnce(command.Flags(), "topic")
	return callsAdmin(command, func(ctx context.Context, client admin.Client, _ []string) (printable, error) {
		return client.DeleteRetained(ctx, *filter)
	})
}
