package main

import (
	"context"
	"errors"
	"time"

	"github.com/priomq/priomq/internal/cli/bench"
	"github.com/priomq/priomq/internal/lab/netlab"
)

// fragmentCase is a listener's fragment setting, or unsplit.
type fragmentCase string

// unsplit is priority alone, over plain WebSocket.
const unsplit fragmentCase = "unsplit"

func (c fragmentCase) String() string { return "fragment/" + string(c) }

type fragmentResult struct {
	alarms   bench.Samples
	down, up float64 // IP bytes for each byte of payload
}

func runSplitCost(ctx context.Context, o options) error {
	cases := []fragmentCase{"256", "1443", "5000", "10000", "auto", unsplit}
	trials, err := runTrials(ctx, o.onlyPriomq(), o.parallel, cases, measureSplitCost)
	report := newTable("Fragment size at 20 kB/s: delay in ms of alarms, and IP bytes on the wire for each byte of payload",
		"case", "p50", "max", "wire/payload, down", "wire/payload, both ways")
	for _, t := range trials {
		r := t.result
		report.add(t.of.String(), percentile(r.alarms, 50), percentile(r.alarms, 100), share(r.down), share(r.down+r.up))
	}
	return o.publish("split-cost", report, err)
}

func measureSplitCost(ctx context.Context, o options, c fragmentCase, broker string) (result fragmentResult, err error) {
	const kilobytes = 20
	p := splitPath(kilobytes, webSocket)
	err = inLab(o, p, func(lab *netlab.Lab) error {
		at := labSite(lab)
		at.extra = webSocket
		far := webSocket.over(acrossTo(lab, webSocket), nil)
		if c != unsplit {
			at.fragment, far = string(c), splitDialer(o, webSocket, acrossTo(lab, webSocket))
		}
		return withBroker(ctx, o, broker, at, func(*process) error {
			race := splitRace(o, kilobytes, at.local(plain), far)
			readings := make(chan []traffic, 1)
			race.Started = func() { go func() { readings <- readTraffic(lab, race.Duration) }() }
			seen, err := race.Run(ctx)
			if err == nil {
				result, err = wireCost(seen, <-readings, p.link.RoundTrip/2)
			}
			return err
		})
	})
	return result, err
}

// traffic is the IP bytes that a link had carried at some time after the load began.
type traffic struct {
	at       time.Duration
	down, up int64
}

func readTraffic(lab *netlab.Lab, period time.Duration) (readings []traffic) {
	for began := time.Now(); time.Since(began) < period; time.Sleep(10 * time.Millisecond) {
		down, up := lab.Stats()
		readings = append(readings, traffic{time.Since(began), down.Bytes, up.Bytes})
	}
	return readings
}

// wireCost counts up to the moment at which a large message was complete, since
// the bytes of one that is half sent have no payload to show yet.
func wireCost(seen bench.RaceResult, readings []traffic, travel time.Duration) (fragmentResult, error) {
	var end time.Duration
	for _, sample := range seen.Bulk {
		if arrival := sample.Sent + sample.Delay; !sample.Missing && arrival < readings[len(readings)-1].at {
			end = max(end, arrival)
		}
	}
	if end == 0 {
		return fragmentResult{}, errors.New("no large message arrived; give a longer -duration")
	}
	first, last := readings[0], readings[0]
	for _, reading := range readings {
		if last = reading; reading.at >= end-travel {
			break
		}
	}
	payload := float64(seen.Bulk.ArrivedBetween(0, end+1)*standardSize + seen.Urgent.ArrivedBetween(0, end+1)*prioritySize)
	return fragmentResult{seen.Urgent, float64(last.down-first.down) / payload, float64(last.up-first.up) / payload}, nil
}
