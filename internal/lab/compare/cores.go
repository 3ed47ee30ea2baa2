package main

import (
	"context"
	"fmt"
)

var coresCases = []throughputCase{
	{scope: priomqAlone, loops: 8, publishers: 1, subscribers: 1, qos: 0, mixed: true},
	{scope: priomqAlone, loops: 8, publishers: 1, subscribers: 1, qos: 1, mixed: true},
	{scope: priomqAlone, publishers: 4, subscribers: 1, qos: 0, mixed: true},
	{scope: priomqAlone, publishers: 4, subscribers: 1, qos: 1, mixed: true},
	{scope: priomqAlone, publishers: 1, subscribers: 100, qos: 0, mixed: true},
	{scope: priomqAlone, publishers: 1, subscribers: 100, qos: 1, mixed: true},
}

type coresResult struct{ one, two throughputRun }

func runCores(ctx context.Context, o options) error {
	trials, err := runRounds(ctx, o, coresCases, measureCores)
	report := newTable(fmt.Sprintf("Deliveries a second with the broker on one core, and on two that the load shares, the median of %d rounds", o.rounds),
		"case", "broker", "one core", "two cores", "growth", "lost", "cores busy, broker", "cores busy, load")
	for _, t := range trials {
		var ones, twos []throughputRun
		for _, round := range t.result {
			ones, twos = append(ones, round.one), append(twos, round.two)
		}
		one, two := median(ones), median(twos)
		report.add(t.of.String(), t.broker, whole(one.result.PerSecond), whole(two.result.PerSecond),
			times(two.result.PerSecond/one.result.PerSecond), whole(float64(lostIn(ones...)+lostIn(twos...))),
			fmt.Sprintf("%.2f", ratio(two.brokerCPU, two.took)), fmt.Sprintf("%.2f", ratio(two.loadCPU, two.took)))
	}
	return o.publish("cores", report, err)
}

func measureCores(ctx context.Context, o options, c throughputCase, broker string) (r coresResult, err error) {
	if r.one, err = measureThroughputOn(ctx, o, c, broker, brokerCore); err == nil {
		r.two, err = measureThroughputOn(ctx, o, c, broker, bothCores)
	}
	return r, err
}
