package main

import (
	"context"
	"encoding/base64"
	"errors"

	"github.com/spf13/cobra"

	"github.com/priomq/priomq/internal/admin"
)

func newWatchCommand() *cobra.Command {
	command := &cobra.Command{
		Use: "watch", Short: "Print live messages with their levels, through the admin server", Args: takes(0, "-t FILTER", "topic"),
		Example: "  priomq watch -t 'plant/#'",
	}
	filter := command.Flags().StringP("topic", "t", "", "watch the messages that this `FILTER` matches")
	left := command.Flags().IntP("count", "C", 0, "exit after `N` messages")
	onlyOnce(command.Flags(), "topic")
	return callsAdmin(command, func(ctx context.Context, client admin.Client, _ []string) (printable, error) {
		if *left < 0 {
			return nil, usageError{errors.New("--count takes 1 or more")}
		}
		ctx, stop := context.WithCancel(ctx)
		defer stop()
		asJSON, _ := command.Flags().GetBool("json")
		return nil, client.Watch(ctx, *filter, func(event admin.WatchEvent) error {
			if event.Message != nil {
				if *left--; *left == 0 {
					stop()
				}
			}
			return printResult(command.OutOrStdout(), event, asJSON)
		})
	})
}

func newSendCommand() *cobra.Command {
	command := &cobra.Command{
		Use: "send", Short: "Publish a message through the admin server, and print the level that it got", Args: takes(0, "-t TOPIC -m TEXT", "topic", "message"),
		Example: "  priomq send -t plant/line-1/alarm -m overheated",
	}
	p, flags := admin.Publication{Encoding: "base64"}, command.Flags()
	flags.StringVarP(&p.Topic, "topic", "t", "", "publish to this `TOPIC`")
	text := flags.StringP("message", "m", "", "the payload, as `TEXT`")
	flags.StringVar(&p.Level, "level", "", "label it with this `LEVEL`; without one the rules decide")
	flags.Uint8VarP(&p.QoS, "qos", "q", 0, "the `QOS`: 0, 1 or 2")
	flags.BoolVarP(&p.Retain, "retain", "r", false, "have the broker retain it")
	alsoNamed(flags, map[string]string{"priority": "level", "label": "level", "payload": "message"}) // as in pub and explain
	onlyOnce(flags, "topic", "message")
	return callsAdmin(command, func(ctx context.Context, client admin.Client, _ []string) (printable, error) {
		p.Payload = base64.StdEncoding.EncodeToString([]byte(*text)) // JSON would change bytes that are not UTF-8
		return client.Publish(ctx, p)
	})
}
