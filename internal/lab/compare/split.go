package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/priomq/priomq/client"
	"github.com/priomq/priomq/internal/cli/bench"
	"github.com/priomq/priomq/internal/lab/netlab"
)

const (
	standardSize = 100_000
	prioritySize = 1000
)

// splitCase sends 100 KB messages at twice the link's rate, and a 1 KB alarm about once a second.
type splitCase struct {
	scope
	transport transport
	kilobytes int // a second
}

func (c splitCase) String() string { return fmt.Sprintf("%dkB/%s", c.kilobytes, c.transport) }

func runSplit(ctx context.Context, o options) error {
	cases := []splitCase{ // other brokers take longest, so they start first
		{everyBroker, webSocket, 20}, {priomqAlone, webSocket, 12}, {priomqAlone, webSocket, 7}, {priomqAlone, webSocket, 4},
		{priomqAlone, secureWebSocket, 20}, {priomqAlone, secureWebSocket, 7},
	}
	trials, err := runTrials(ctx, o, o.parallel, cases, measureSplit)
	report := newTable("Split mode, 20 ms round trip: delay in ms of 1 KB alarms beside 100 KB messages. Other brokers speak plain WebSocket",
		"case", "broker", "p50", "max", "link busy")
	for _, t := range trials {
		r := t.result
		report.add(t.of.String(), t.broker, percentile(r.Urgent, 50), percentile(r.Urgent, 100), share(r.linkBusy))
	}
	return errors.Join(o.publish("split", report, err), runSplitCost(ctx, o), runSplitThroughput(ctx, o))
}

func measureSplit(ctx context.Context, o options, c splitCase, broker string) (result linkResult, err error) {
	err = acrossLink(ctx, o, broker, splitPath(c.kilobytes, c.transport), func(lab *netlab.Lab, near, _ bench.Dialer) (err error) {
		result, err = raceAcross(ctx, lab, splitRace(o, c.kilobytes, near, splitDialer(o, c.transport, acrossTo(lab, c.transport))))
		return err
	})
	return result, err
}

func splitPath(kilobytes int, t transport) path {
	return path{newLink(netlab.BitRate(kilobytes)*8*netlab.Kbit, 20), "cubic", t}
}

func splitRace(o options, kilobytes int, near, far bench.Dialer) bench.Race {
	return bench.Race{
		Publish: near, Subscribe: far,
		BulkSize: standardSize, BulkRate: overload * float64(kilobytes) * 1000 / standardSize,
		UrgentSize: prioritySize, UrgentGap: time.Second,
		Duration: o.durationOr(30 * time.Second), Drain: o.drain, Seed: o.seed,
	}
}

func splitDialer(o options, t transport, dial bench.Dialer) bench.Dialer {
	dialer := client.Dialer{
		NetDial:   func(ctx context.Context, _, _ string) (net.Conn, error) { return dial(ctx) },
		TLSConfig: o.authority.Trust(),
	}
	return func(ctx context.Context) (net.Conn, error) { return dialer.Dial(ctx, t.url(serverName)) }
}

// splitLoad is a payload size at which split mode and plain WebSocket are compared.
type splitLoad int

func (size splitLoad) String() string { return fmt.Sprintf("loopback/%dB", int(size)) }

func runSplitThroughput(ctx context.Context, o options) error {
	trials, err := runTrials(ctx, o.onlyPriomq(), 1, []splitLoad{64, 2000, standardSize}, measureSplitThroughput)
	report := newTable("Split mode against plain WebSocket on loopback: messages a second, the median of alternating runs",
		"case", "plain", "split", "split/plain")
	for _, t := range trials {
		plainRate, split := t.result[0], t.result[1]
		report.add(t.of.String(), whole(plainRate), whole(split), times(split/plainRate))
	}
	return o.publish("split-loopback", report, err)
}

func measureSplitThroughput(ctx context.Context, o options, size splitLoad, broker string) (medians [2]float64, err error) {
	const rounds = 5
	at, err := loopbackSite(ctx)
	if err != nil {
		return medians, err
	}
	at.extra = webSocket
	dialers := []bench.Dialer{webSocket.over(at.local(webSocket), nil), splitDialer(o, webSocket, at.local(webSocket))}
	var rates [2][]float64
	err = withBroker(ctx, o, broker, at, func(*process) error {
		for run := range 2 * rounds {
			result, err := bench.Throughput{
				Dial: at.local(plain), Subscribe: dialers[run%2], Publishers: 1, Subscribers: 1, PayloadSize: int(size),
				Warmup: warmup / 2, Duration: o.durationOr(500 * time.Millisecond),
			}.Run(ctx)
			if err != nil {
				return err
			}
			rates[run%2] = append(rates[run%2], result.PerSecond)
		}
		for i := range rates {
			medians[i] = slices.Sorted(slices.Values(rates[i]))[rounds/2]
		}
		return nil
	})
	return medians, err
}
