package main

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/priomq/priomq/broker"
)

func newExplainCommand() *cobra.Command {
	var question broker.Question
	var payload string
	command := &cobra.Command{
		Use:   "explain",
		Short: "Show the level that a message would get, why, and whether access is allowed",
		Long: `Show the level that a message would get, the rule or label that gives it, and
whether its client may publish and subscribe to the topic. It reads the config and
its files, and needs no running broker.`,
		Example: `  priomq explain -c config.yaml -t plant/1/alarm
  priomq explain -c config.yaml -t plant/1/state --user pump --payload '{"smoke":true}'`,
		Args: noArguments,
		RunE: func(command *cobra.Command, _ []string) error {
			if question.Topic == "" {
				return usageError{errors.New("give the message's topic with -t")}
			}
			config, err := loadConfig(command)
			if err != nil {
				return err
			}
			question.Payload = []byte(payload)
			return config.Explain(command.OutOrStdout(), question)
		},
	}
	addConfigFlag(command)
	flags := command.Flags()
	flags.SortFlags = false
	flags.StringVarP(&question.Topic, "topic", "t", "", "the message's `TOPIC`")
	flags.StringVarP(&question.Client, "client", "i", "", "the publisher's client `ID`")
	flags.StringVarP(&question.User, "user", "u", "", "the `USER` that it logs in as (default: anonymous)")
	flags.StringVar(&question.Label, "label", "", "the `LEVEL` in the message's label, such as high")
	flags.StringVarP(&payload, "payload", "m", "", "the message's `TEXT`, for rules with a condition")
	flags.StringVar(&question.Listener, "listener", "", "the `URL` or port of the listener that it connects to (default: each)")
	// A line for pub or send can be tried with explain.
	alsoNamed(flags, map[string]string{"id": "client", "username": "user", "priority": "label", "level": "label", "message": "payload"})
	onlyOnce(flags, "topic")
	return command
}
