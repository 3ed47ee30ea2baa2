// Compare measures priomq beside other brokers in the same run, and prints tables of the
// figures. The suites on emulated links need root. See docs/benchmarks.md.
//
//	go run ./internal/lab/compare -write docs
//	go run ./internal/lab/compare -suite links -brokers priomq -full -run '^1M/40ms'
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"os/signal"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/priomq/priomq/internal/lab/certstest"
)

type options struct {
	suites   []suite
	brokers  []string
	filter   *regexp.Regexp
	priomq   string
	parallel int
	duration time.Duration
	drain    time.Duration
	seed     uint64
	inflight int
	rounds   int
	full     bool
	timeline bool
	others   map[string]launch
	write    string // the folder of the page and the chart

	load, mochi string // orders for the internal modes

	// Set by prepare.
	authority *certstest.CA
	server    certstest.Pair
	machine   string
}

type suite struct {
	name string
	run  func(context.Context, options) error
}

var suites = []suite{
	{"links", runLinks},
	{"changing", runChanging},
	{"deployed", runDeployed},
	{"split", runSplit},
	{"consumer", runConsumer},
	{"burst", runBurst},
	{"throughput", runThroughput},
	{"cores", runCores},
	{"tls", runTLS},
	{"saturated", runSaturated},
	{"events", runEvents},
	{"subscriptions", runSubscriptions},
	{"idle", runIdle},
	{"scale", runScale},
	{"durable", runDurable},
	{"bridge", runBridge},
	{"cluster", runCluster},
	{"replicated", runReplicated},
	{"anycast", runAnycast},
	{"pipeline", runPipeline},
	{"multicast", runMulticast},
	{"stream", runStream},
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "compare:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context) error {
	o, err := parseFlags()
	if err != nil {
		return err
	}
	if o.load != "" {
		return runLoad(ctx, o.load)
	}
	if o.mochi != "" {
		return serveMochi(ctx, o.mochi)
	}
	folder, err := os.MkdirTemp("", "compare")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(folder) }()
	if err := o.prepare(ctx, folder); err != nil {
		return err
	}
	var failures []error
	for _, s := range o.suites {
		began := time.Now()
		failures = append(failures, s.run(ctx, o))
		fmt.Fprintf(os.Stderr, "\n%s took %v\n", s.name, time.Since(began).Round(time.Second))
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
	}
	return errors.Join(failures...)
}

// prepare makes what all the suites share.
func (o *options) prepare(ctx context.Context, folder string) (err error) {
	if o.priomq == "" && slices.Contains(o.brokers, priomq) {
		if o.priomq, err = buildPriomq(ctx, folder); err != nil {
			return err
		}
	}
	o.machine = describeMachine(ctx, *o)
	fmt.Println(o.machine)
	if o.authority, err = certstest.NewCA(folder, "authority"); err == nil {
		o.server, err = o.authority.Server("server", serverName)
	}
	return err
}

func parseFlags() (o options, err error) {
	var all []string
	for _, s := range suites {
		all = append(all, s.name)
	}
	suiteNames := flag.String("suite", strings.Join(all, ","), "the suites to run")
	builtIn := []string{priomq, mosquitto, mochi}
	brokers := flag.String("brokers", strings.Join(builtIn, ","), "the built-in brokers to measure")
	o.others = map[string]launch{}
	flag.Func("other", "a further broker, as `NAME=COMMAND`; may be repeated. The command, and a file that it names as {config:FILE},\n"+
		"may hold {address}, {port}, {mqtts-port}, {ws-port}, {wss-port}, {cert} and {key}", func(value string) error {
		name, template, err := parseOther(value)
		if _, taken := o.others[name]; taken || slices.Contains(builtIn, name) {
			return fmt.Errorf("the name %s is taken", name)
		}
		o.others[name] = template
		return err
	})
	flag.StringVar(&o.write, "write", "", "put the tables into "+pageFile+" in this `folder`, and draw "+chartFile+" there")
	flag.BoolVar(&o.full, "full", false, "run every case on every broker, which takes hours")
	flag.BoolVar(&o.timeline, "timeline", false, "also print each case of deployed and consumer second by second")
	flag.IntVar(&o.rounds, "rounds", 3, "how many rounds give a median in throughput, subscriptions and durable")
	filter := flag.String("run", "", "run only the cases whose name matches this `regexp`")
	flag.StringVar(&o.priomq, "priomq", "", "a ready priomq `binary` (default: build cmd/priomq)")
	flag.IntVar(&o.parallel, "parallel", 6, "how many slow-link cases run at once")
	flag.DurationVar(&o.duration, "duration", 0, "how long the load lasts in each case that is timed, but not in changing (default: each case's own)")
	flag.DurationVar(&o.drain, "drain", 16*time.Second, "the longest wait for late messages after the load")
	flag.Uint64Var(&o.seed, "seed", 1, "for urgent messages' times, loss, jitter, swings and a varying consumer")
	flag.IntVar(&o.inflight, "mosquitto-inflight", 20, "Mosquitto's max_inflight_messages; 20 is its own default")
	flag.StringVar(&o.load, "load", "", "internal: act as the pinned load process")
	flag.StringVar(&o.mochi, "mochi", "", "internal: act as stock mochi")
	flag.Parse()

	if flag.NArg() > 0 {
		return o, fmt.Errorf("unexpected argument %q", flag.Arg(0))
	}
	if o.parallel < 1 || o.rounds < 1 {
		return o, errors.New("-parallel and -rounds must be at least 1")
	}
	if o.write != "" {
		if *filter != "" {
			return o, errors.New("-write replaces all of a broker's rows in a table: choose tables with -suite, and leave out -run")
		}
		if _, err := os.Stat(filepath.Join(o.write, pageFile)); err != nil {
			return o, fmt.Errorf("-write: %w", err)
		}
	}
	for name := range strings.SplitSeq(*suiteNames, ",") {
		i := slices.Index(all, name)
		if i < 0 {
			return o, fmt.Errorf("unknown suite %q: choose from %s", name, strings.Join(all, ", "))
		}
		o.suites = append(o.suites, suites[i])
	}
	o.brokers = strings.Split(*brokers, ",")
	for _, name := range o.brokers {
		if !slices.Contains(builtIn, name) {
			return o, fmt.Errorf("unknown broker %q: choose from %s, or add it with -other", name, strings.Join(builtIn, ", "))
		}
	}
	o.brokers = append(o.brokers, slices.Sorted(maps.Keys(o.others))...)
	o.filter, err = regexp.Compile(*filter)
	return o, err
}

func (o options) durationOr(usual time.Duration) time.Duration {
	if o.duration > 0 {
		return o.duration
	}
	return usual
}
