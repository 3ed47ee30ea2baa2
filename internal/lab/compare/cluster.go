package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/priomq/priomq/internal/cli/bench"
	"github.com/priomq/priomq/internal/lab/scenario"
)

func runCluster(ctx context.Context, o options) error {
	return runClusterCases(ctx, o, "cluster", "Nodes and their load on one machine, over loopback", "", []clusterCase{
		{"hop", 3, inMemory, measureHop},
		{"flood-1pub", 3, inMemory, measureRouteFlood(1)},
		{"flood-10pub", 3, inMemory, measureRouteFlood(10)},
		{"subscribe", 3, inMemory, measureSpread},
		{"subscribe", 17, inMemory, measureSpread},
		{"qos0", 3, inMemory, measureCrossing(0)},
		{"qos1", 3, inMemory, measureCrossing(1)},
		{"qos1-stored", 3, onDisk, measureCrossing(1)},
		{"idle", 3, inMemory, measureIdleNodes},
		{"idle", 17, inMemory, measureIdleNodes},
	})
}

func measureHop(ctx context.Context, _ options, c cluster) ([]finding, error) {
	const messages = 500
	within, withinErr := c.nodes[:1].Hop(ctx, messages)
	across, acrossErr := c.nodes.Hop(ctx, messages)
	added := across.Percentile(50) - within.Percentile(50)
	micros := func(d time.Duration) string { return whole(ratio(d, time.Microsecond)) }
	return []finding{
		{"p50 within a node, µs", micros(within.Percentile(50))},
		{"the hop adds, µs", micros(added)},
		{"missing", whole(float64(within.Missing() + across.Missing()))},
	}, errors.Join(withinErr, acrossErr)
}

func measureRouteFlood(publishers int) func(context.Context, options, cluster) ([]finding, error) {
	return func(ctx context.Context, o options, c cluster) ([]finding, error) {
		r, err := scenario.Saturation{
			Dial: c.nodes[0], Subscribe: c.nodes[1], Publishers: publishers, Duration: o.durationOr(2 * time.Second), Drain: min(o.drain, time.Second),
		}.Run(ctx)
		arrived := r.Bulk.WithoutLost(true) // as in the saturated suite
		lead := ratio(arrived.Percentile(99), r.Urgent.Percentile(99))
		return []finding{
			{"urgent p99, ms", percentile(r.Urgent, 99)},
			{"bulk p99, ms", percentile(arrived, 99)},
			{"bulk missing", share(float64(r.Bulk.Missing()) / float64(len(r.Bulk)))},
			{"urgent is lower by", times(lead)},
		}, err
	}
}

func measureSpread(ctx context.Context, _ options, c cluster) ([]finding, error) {
	rounds, err := c.nodes.Spread(ctx, 51)
	return medianAndSlowest("in effect everywhere", rounds), err
}

func medianAndSlowest(what string, rounds bench.Samples) []finding {
	return []finding{
		{what + ", p50 ms", percentile(rounds, 50)},
		{fmt.Sprintf("the slowest of %d, ms", len(rounds)), percentile(rounds, 100)},
	}
}

func measureCrossing(qos byte) func(context.Context, options, cluster) ([]finding, error) {
	return func(ctx context.Context, o options, c cluster) ([]finding, error) {
		var r bench.ThroughputResult
		cpu, err := c.cpuDuring(func() (err error) {
			r, err = bench.Throughput{
				Dial: c.nodes[0], Subscribe: c.nodes[1], QoS: qos, Publishers: 1, Subscribers: 1, PayloadSize: 64,
				Warmup: warmup, Duration: o.durationOr(time.Second),
			}.Run(ctx)
			return err
		})
		return []finding{
			{"messages/s across a hop", whole(r.PerSecond)},
			{"CPU of all nodes, ns a message", whole(float64(cpu) / float64(max(r.Delivered, 1)))},
			{"lost", whole(float64(r.Lost))},
		}, err
	}
}

func measureIdleNodes(_ context.Context, o options, c cluster) ([]finding, error) {
	const settling = time.Second
	watching, size := o.durationOr(4*time.Second), len(c.processes)
	time.Sleep(settling)
	var resident int64
	cpu, err := c.cpuDuring(func() error {
		time.Sleep(watching)
		for _, p := range c.processes {
			held, err := readMemory(p.cmd.Process.Pid)
			if resident += held.current; err != nil {
				return err
			}
		}
		return nil
	})
	return []finding{
		{"RSS of a node, MiB", mebibytes(resident / int64(size))},
		{"CPU of a node, % of a core", share(100 * ratio(cpu, watching) / float64(size))},
	}, err
}

// cpuDuring returns the time that all nodes ran during work.
func (c cluster) cpuDuring(work func() error) (sum time.Duration, err error) {
	if len(c.processes) == 0 {
		return 0, work()
	}
	first, err := c.processes[0].cpuDuring(func() (err error) {
		sum, err = cluster{processes: c.processes[1:]}.cpuDuring(work)
		return err
	})
	return first + sum, err
}
