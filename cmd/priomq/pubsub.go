package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/priomq/priomq/internal/cli/pubsub"
)

func newPubCommand() *cobra.Command {
	var pub pubsub.Publisher
	var message string
	command := &cobra.Command{
		Use:   "pub",
		Short: "Publish a message to any MQTT 5 broker",
		Example: `  priomq pub -t plant/alarm -m fire -q 1 --priority high
  priomq pub -t camera/frames -f frame.jpg -q 1 --user-property reserve=cam7 --response-topic camera/7
  seq 3 | priomq pub --url ws://127.0.0.1:8083/mqtt -t plant/flow -l`,
		RunE: func(command *cobra.Command, _ []string) error {
			if command.Flags().Changed("message") {
				pub.Message = &message
			}
			if err := pub.Check(); err != nil {
				return usageError{err}
			}
			return pub.Run(command.Context(), command.InOrStdin(), command.OutOrStdout())
		},
	}
	flags := command.Flags()
	flags.StringVarP(&pub.Topic, "topic", "t", "", "publish to this `TOPIC`")
	flags.StringVarP(&message, "message", "m", "", "send this `TEXT`")
	flags.StringVarP(&pub.File, "file", "f", "", "send this `FILE` as one message")
	flags.BoolVarP(&pub.Lines, "stdin-line", "l", false, "send each line of standard input as a message")
	flags.BoolVarP(&pub.Stdin, "stdin-file", "s", false, "send all of standard input as one message")
	flags.BoolVarP(&pub.Null, "null-message", "n", false, "send an empty message")
	flags.BoolVarP(&pub.Retain, "retain", "r", false, "have the broker retain the message")
	flags.StringVar(&pub.Priority, "priority", "", "label the message with a `LEVEL`, such as high, medium or low")
	addPropertyFlags(flags, &pub.Properties)
	onlyOnce(flags, "topic", "message", "file")
	addClientFlags(command, &pub.Options)
	return command
}

func newSubCommand() *cobra.Command {
	var sub pubsub.Subscriber
	command := &cobra.Command{
		Use:   "sub",
		Short: "Print the messages of a topic from any MQTT 5 broker",
		Long: `Print the messages of a topic from any MQTT 5 broker. On a ws:// or wss:// URL it
uses split mode, in which an urgent message passes a large one that is half sent.`,
		Example: `  priomq sub -t 'plant/#' -v --priority
  priomq sub --url ws://127.0.0.1:8083/mqtt -t 'plant/#' --json`,
		RunE: func(command *cobra.Command, _ []string) error {
			if err := sub.Check(); err != nil {
				return usageError{err}
			}
			return sub.Run(command.Context(), command.OutOrStdout())
		},
	}
	flags := command.Flags()
	flags.StringArrayVarP(&sub.Filters, "topic", "t", nil, "subscribe to this `FILTER`; may be repeated")
	flags.BoolVarP(&sub.Verbose, "verbose", "v", false, "print each message's topic before it")
	flags.BoolVar(&sub.ShowPriority, "priority", false, "print the level in each message's label before it, or - for none")
	flags.IntVarP(&sub.Count, "count", "C", 0, "exit after `N` messages")
	flags.IntVarP(&sub.Timeout, "timeout", "W", 0, "fail after this many `SECONDS`")
	flags.BoolVarP(&sub.Persistent, "disable-clean-session", "c", false, "resume the session of -i, and keep it afterwards")
	addClientFlags(command, &sub.Options)
	otherwise := command.Args
	command.Args = func(command *cobra.Command, args []string) error {
		if sub.ShowPriority && len(args) > 0 {
			return usageError{fmt.Errorf("unexpected argument %q; here --priority shows each message's level, and takes no value", args[0])}
		}
		return otherwise(command, args)
	}
	return command
}

func addClientFlags(command *cobra.Command, o *pubsub.Options) {
	command.Args = func(_ *cobra.Command, args []string) error {
		if len(args) > 0 {
			return usageError{fmt.Errorf("unexpected argument %q; each value goes after its flag, in quotes if it has spaces", args[0])}
		}
		return nil
	}
	flags := command.Flags()
	flags.SortFlags = false
	flags.IntVarP(&o.QoS, "qos", "q", 0, "use this `QOS`: 0, 1 or 2")
	flags.BoolVar(&o.JSON, "json", false, "print one JSON object for each message")
	flags.StringVar(&o.URL, "url", "", "the broker's mqtt://, mqtts://, ws:// or wss:// `URL`, in place of -h and -p")
	flags.StringVarP(&o.Host, "host", "h", "", "the broker's `HOST` (default localhost)")
	flags.IntVarP(&o.Port, "port", "p", 0, "the broker's `PORT` (default 1883, or 8883 with TLS)")
	flags.StringVarP(&o.User, "username", "u", "", "log in as this `USER`")
	flags.StringVarP(&o.Password, "pw", "P", "", "log in with this `PASSWORD`")
	flags.StringVarP(&o.ID, "id", "i", "", "the client `ID` (default: the broker assigns one)")
	flags.IntVarP(&o.KeepAlive, "keepalive", "k", 60, "the keep-alive, in `SECONDS`")
	flags.StringVarP(&o.Protocol, "protocol-version", "V", "5", "the `VERSION` of MQTT, which can only be 5")
	flags.StringVar(&o.TLS.CA, "cafile", "", "trust the CAs in this PEM `FILE`, in place of the system's")
	flags.StringVar(&o.TLS.Cert, "cert", "", "present the client certificate in this PEM `FILE`")
	flags.StringVar(&o.TLS.Key, "key", "", "the PEM `FILE` with that certificate's key")
	flags.StringVar(&o.PriorityKey, "priority-key", "priority", "the `NAME` of the User Property that holds the label")
	flags.Bool("help", false, "show this help") // without cobra's -h, which is the host here
}
