package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/priomq/priomq/internal/cli/bench"
)

const warmup = 200 * time.Millisecond

type throughputCase struct {
	scope
	publishers, subscribers int
	loops                   int // so many of those side by side, with no topic in common; 0 is one
	qos                     byte
	size                    int  // of the payload; 64 if 0
	mixed                   bool // a third of the messages on each level
	durable                 bool // persistent subscribers, and priomq with its store
	pipeline                int  // unacknowledged messages for each publisher; 0 for as many as the broker allows
}

func (c throughputCase) String() string {
	name := fmt.Sprintf("%d:%d/qos%d", c.publishers, c.subscribers, c.qos)
	if c.loops > 0 {
		name = fmt.Sprintf("%dx%s", c.loops, name)
	}
	if c.size > 0 {
		name += fmt.Sprintf("/%dB", c.size)
	}
	if c.pipeline > 0 {
		name += fmt.Sprintf("/pipeline%d", c.pipeline)
	}
	return name
}

var throughputCases = []throughputCase{
	{publishers: 1, subscribers: 1, qos: 0, mixed: true},
	{publishers: 1, subscribers: 1, qos: 1, mixed: true},
	{publishers: 1, subscribers: 100, qos: 0, mixed: true},
	{publishers: 1, subscribers: 100, qos: 1, mixed: true},
	{publishers: 1, subscribers: 1, qos: 1, mixed: true, size: 4000},
	{publishers: 1000, subscribers: 1, qos: 1, mixed: true, pipeline: 1},
}

type throughputRun = pinned[bench.ThroughputResult]

// byRate sorts rounds, slowest first.
func byRate(rounds []throughputRun) []throughputRun {
	return slices.SortedFunc(slices.Values(rounds), func(a, b throughputRun) int {
		return cmp.Compare(a.result.PerSecond, b.result.PerSecond)
	})
}

// median takes the slower of the middle two, if there are two.
func median(rounds []throughputRun) throughputRun { return byRate(rounds)[(len(rounds)-1)/2] }

func lostIn(rounds ...throughputRun) (lost int64) {
	for _, round := range rounds {
		lost += round.result.Lost
	}
	return lost
}

func runThroughput(ctx context.Context, o options) error {
	return compareThroughput(ctx, o, "throughput", "A third of the messages on each level,", throughputCases)
}

func compareThroughput(ctx context.Context, o options, name, title string, cases []throughputCase) error {
	trials, err := runRounds(ctx, o, cases, measureThroughput)
	report := newTable(fmt.Sprintf("%s on loopback, 64 B unless named, the median of %d rounds; CPU in ns a delivery", title, o.rounds),
		"case", "broker", "deliveries/s", "slowest", "fastest", "lost", "broker CPU", "load CPU", "vs mosquitto")
	for _, t := range trials {
		sorted, r, lost := byRate(t.result), median(t.result), lostIn(t.result...)
		gain := none
		if t.baseline != nil {
			gain = times(r.result.PerSecond / median(*t.baseline).result.PerSecond)
		}
		each := func(cpu time.Duration) string {
			return strconv.FormatInt(cpu.Nanoseconds()/max(r.result.Delivered, 1), 10)
		}
		report.add(t.of.String(), t.broker, whole(r.result.PerSecond),
			whole(sorted[0].result.PerSecond), whole(sorted[len(sorted)-1].result.PerSecond), whole(float64(lost)),
			each(r.brokerCPU), each(r.loadCPU), gain)
	}
	return o.publish(name, report, err)
}

func measureThroughput(ctx context.Context, o options, c throughputCase, broker string) (throughputRun, error) {
	return measureThroughputOn(ctx, o, c, broker, brokerCore)
}

func measureThroughputOn(ctx context.Context, o options, c throughputCase, broker, cores string) (throughputRun, error) {
	settings := inMemory
	if c.durable {
		settings = onDisk
	}
	return runPinned[bench.ThroughputResult](ctx, o, broker, settings, loadOrder{Transport: plain, brokerCores: cores, Loops: c.loops, Throughput: &bench.Throughput{
		QoS: c.qos, Publishers: c.publishers, Subscribers: c.subscribers, PayloadSize: cmp.Or(c.size, 64), Mixed: c.mixed, Persistent: c.durable, Pipeline: c.pipeline,
		Warmup: warmup, Duration: o.durationOr(time.Second),
	}})
}
