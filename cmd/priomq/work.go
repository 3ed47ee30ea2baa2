package main

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/priomq/priomq/client/worker"
	"github.com/priomq/priomq/internal/cli/program"
	"github.com/priomq/priomq/internal/cli/pubsub"
	"github.com/priomq/priomq/internal/cli/via"
	"github.com/priomq/priomq/internal/logs"
	"github.com/priomq/priomq/internal/settings/units"
)

// workFlags are the flags of priomq work. Those that need no conversion go straight into worker.
type workFlags struct {
	worker             worker.Worker
	client             pubsub.Options
	timeout, maxOutput string
	outProperties      []string
	stream             bool
	via                via.Component
}

func newWorkCommand() *cobra.Command {
	var f workFlags
	command := &cobra.Command{
		Use:   "work --group GROUP --topic FILTER [flags] -- COMMAND [ARGUMENT...]",
		Short: "Run a command on each message, as one worker of a group",
		Long: `Run a command on each message, as one worker of a group. Each message goes to one
member. The payload is the command's standard input; the topic is in PRIOMQ_TOPIC,
and each User Property in PRIOMQ_PROPERTY_NAME. The standard output is the reply
on the message's Response Topic, or goes on to --out.

With --stream the command is started once. It reads each job as a line of JSON with
id, topic, payload (base64), priority and properties, and prints a line with id and
payload, error or neither. With --via there is no command: a component that speaks
MQTT gets each job on a topic, and answers on its Response Topic.

SIGTERM or Ctrl-C leaves the group and finishes the jobs in hand.`,
		Example: `  priomq work --group shouters --topic text/upper -- tr a-z A-Z
  priomq work --group packers --topic logs/raw --out logs/packed --concurrency 4 -- gzip
  priomq work --group detectors --topic camera/frames --stream -- python3 detect.py
  priomq work --group flows --topic orders/new --via flow/in`,
		RunE: func(command *cobra.Command, args []string) error { return f.run(command, args) },
	}
	flags := command.Flags()
	flags.SortFlags = false
	flags.SetInterspersed(false) // the flags after COMMAND are its own
	flags.StringVarP(&f.worker.Group, "group", "g", "", "share the jobs with the other members of this `GROUP`")
	flags.StringVarP(&f.worker.Topic, "topic", "t", "", "take jobs from this `FILTER`")
	flags.StringVar(&f.worker.Out, "out", "", "send the output on to this `TOPIC`, in place of a reply")
	flags.StringArrayVar(&f.outProperties, "out-property", nil, "put this `KEY=VALUE` on what goes to --out; may be repeated")
	flags.BoolVar(&f.worker.CarryReservation, "carry-reservation", false, "pass reserve and release on to --out, so that one key holds a worker of each stage")
	flags.BoolVar(&f.stream, "stream", false, "start the command once, and exchange lines of JSON with it")
	flags.StringVar(&f.via.Topic, "via", "", "in place of a command, give each job to the component that subscribes to this `TOPIC`")
	flags.StringVar(&f.via.Reply, "via-reply", "", "take its answers on this `TOPIC`, if it cannot use a Response Topic")
	flags.IntVar(&f.worker.Concurrency, "concurrency", 1, "run up to `N` jobs at once")
	flags.IntVar(&f.worker.Attempts, "attempts", 3, "try a job `N` times before answering with an error")
	flags.StringVar(&f.timeout, "timeout", "", "kill an attempt after this `TIME`, such as 30s (default: no limit, but 1m with --stream or --via)")
	flags.StringVar(&f.maxOutput, "max-output", "16MiB", "fail an attempt that prints more than this `SIZE`")
	onlyOnce(flags, "topic")

	var client cobra.Command
	addClientFlags(&client, &f.client)
	client.Flags().VisitAll(func(flag *pflag.Flag) {
		if flag.Name != "qos" && flag.Name != "json" {
			flags.AddFlag(flag)
		}
	})
	return command
}

func (f workFlags) run(command *cobra.Command, args []string) error {
	w, err := f.newWorker()
	if err != nil {
		return usageError{err}
	}
	if err := f.checkHandler(w, args); err != nil {
		return usageError{err}
	}
	p := program.Program{Args: args, Stderr: command.ErrOrStderr()}
	if p.MaxOutput, err = units.ParseSize(f.maxOutput); err != nil {
		return usageError{fmt.Errorf("--max-output: %w", err)}
	}
	if len(args) > 0 {
		if err := p.Check(); err != nil {
			return err
		}
	}
	if w.TLSConfig, err = f.client.TLS.Load(); err != nil {
		return err
	}
	w.Logger = logs.ForHooks(logs.New("info", "auto", command.ErrOrStderr()))
	outliveLogReader()
	switch ctx := command.Context(); {
	case f.stream:
		err = p.Stream(ctx, w)
	case f.via.Topic != "":
		f.via.MaxOutput = p.MaxOutput
		err = f.via.Run(ctx, w)
	default:
		err = w.Run(ctx, p.Run)
	}
	if err == nil || errors.Is(err, worker.ErrBroken) {
		return err
	}
	broker, _ := f.client.Broker() // newWorker has checked it
	return cmp.Or(pubsub.CheckScheme(command.Context(), broker, err), pubsub.Explain(err))
}

// checkHandler wants either a command or a component.
func (f workFlags) checkHandler(w worker.Worker, args []string) error {
	switch {
	case f.via.Topic != "" && (f.stream || len(args) > 0):
		return errors.New("--via takes the place of a command; leave out the command and --stream")
	case f.via.Topic != "":
		return f.via.Check(w)
	case f.via.Reply != "":
		return errors.New("--via-reply needs --via")
	case len(args) == 0:
		return errors.New("the command is missing; give it after --, or name a component's topic with --via")
	}
	return nil
}

func (f workFlags) newWorker() (worker.Worker, error) {
	w := f.worker
	switch {
	case w.Group == "":
		return w, errors.New("the group is missing; give one with --group")
	case w.Topic == "":
		return w, errors.New("the topic is missing; give one with --topic")
	case w.Concurrency == 0 || w.Attempts == 0:
		return w, errors.New("with --concurrency or --attempts 0 no job would run; give 1 or more")
	}
	broker, err := f.client.Broker()
	if err != nil {
		return w, err
	}
	w.URL, w.ClientID, w.PriorityKey = broker.String(), f.client.ID, f.client.PriorityKey
	w.KeepAlive = time.Duration(cmp.Or(f.client.KeepAlive, -1)) * time.Second
	if f.stream || f.via.Topic != "" {
		f.timeout = cmp.Or(f.timeout, "1m") // nothing else would reveal a hang, or a lost answer
	}
	if w.Timeout, err = parseTimeout(f.timeout); err != nil {
		return w, err
	}
	for _, pair := range f.outProperties {
		key, value, ok := strings.Cut(pair, "=")
		if !ok || key == "" {
			return w, fmt.Errorf("--out-property is %.80q; write it like tier=cloud", pair)
		}
		w.OutProperties = append(w.OutProperties, worker.Property{Key: key, Value: value})
	}
	return w, w.Check()
}

// parseTimeout takes a bare number for seconds, as the --timeout of sub does.
func parseTimeout(text string) (time.Duration, error) {
	spelled := cmp.Or(text, "0")
	if strings.Trim(spelled, "0123456789.") == "" {
		spelled += "s"
	}
	timeout, err := time.ParseDuration(spelled)
	if err != nil {
		return 0, fmt.Errorf("--timeout is %.80q; write it like 500ms, 30s or 2m", text)
	}
	return timeout, nil
}
