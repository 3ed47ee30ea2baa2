package main

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/url"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/priomq/priomq/internal/cli/bench"
	"github.com/priomq/priomq/internal/cli/bench/report"
	"github.com/priomq/priomq/internal/cli/pubsub"
	"github.com/priomq/priomq/internal/transport/dial"
)

// benchRun is what the benchmarks have in common: reaching the broker, and telling the outcome.
type benchRun struct {
	command *cobra.Command
	check   func() error // the benchmark's own flags
	measure func(context.Context) (report.Report, error)

	options   pubsub.Options
	setup     bench.Setup
	broker    *url.URL
	dialer    dial.Dialer
	connected int // clients that got in, where the benchmark counts them
}

// newBenchRun gives a command pub's flags for reaching a broker, and more of them by name.
func newBenchRun(command *cobra.Command, more ...string) *benchRun {
	r := &benchRun{command: command}
	pub := new(cobra.Command)
	addClientFlags(pub, &r.options)
	flags := command.Flags()
	flags.SortFlags = false
	flags.BoolVar(&r.options.JSON, "json", false, "print the result as one JSON object")
	for _, name := range append(more, "url", "host", "port", "username", "pw", "cafile", "cert", "key", "help") {
		flags.AddFlag(pub.Flags().Lookup(name))
	}
	command.Args = pub.Args
	command.RunE = func(*cobra.Command, []string) error { return r.run() }
	return r
}

func (r *benchRun) addTopicFlag() {
	r.command.Flags().StringVarP(&r.setup.TopicPrefix, "topic", "t", "bench", "use a random topic under this `PREFIX`")
}

func (r *benchRun) run() (err error) {
	if err := cmp.Or(r.check(), r.locate()); err != nil {
		return usageError{err}
	}
	if r.dialer.TLSConfig, err = r.options.TLS.Load(); err != nil {
		return err
	}
	ctx := r.command.Context()
	r.setup.Progress = report.Progress(r.command.ErrOrStderr())
	result, err := r.measure(ctx)
	r.setup.Progress("")
	switch {
	case ctx.Err() != nil:
		err = errors.New("interrupted; the figures are those so far")
	case err != nil && r.connected == 0:
		return cmp.Or(pubsub.CheckScheme(ctx, r.broker, err), report.Explain(err, 0))
	case err != nil:
		return report.Explain(err, r.connected)
	default:
		err = result.Err()
	}
	return cmp.Or(report.Write(r.command.OutOrStdout(), result, r.options.JSON), err)
}

// locate works out the broker, the login and the topic from the flags.
func (r *benchRun) locate() (err error) {
	const maxName = 1000
	if r.broker, err = r.options.Broker(); err != nil {
		return err
	}
	s := &r.setup
	s.User, s.PriorityKey = r.broker.User.Username(), r.options.PriorityKey
	s.Password, _ = r.broker.User.Password()
	s.TopicPrefix = strings.TrimSuffix(s.TopicPrefix, "/")
	if strings.ContainsAny(s.TopicPrefix, "+#") || strings.HasPrefix(s.TopicPrefix, "$") ||
		strings.ContainsFunc(s.TopicPrefix, unicode.IsControl) || !utf8.ValidString(s.TopicPrefix) {
		return errors.New("--topic must be plain text without + or #, and not start with $")
	}
	return cmp.Or(
		within("the length of --topic", len(s.TopicPrefix), 0, maxName),
		within("the length of --priority-key", len(s.PriorityKey), 1, maxName),
	)
}

func (r *benchRun) dial(ctx context.Context) (net.Conn, error) {
	return r.dialer.Dial(ctx, r.broker.String())
}

// head names the broker without the login and the query, which may hold secrets.
func (r *benchRun) head() report.Head {
	shown := url.URL{Scheme: r.broker.Scheme, Opaque: r.broker.Opaque, Host: r.broker.Host, Path: r.broker.Path}
	return report.Head{Bench: r.command.Name(), Broker: shown.String(), Interrupted: r.command.Context().Err() != nil}
}
