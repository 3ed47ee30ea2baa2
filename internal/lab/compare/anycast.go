package main

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/priomq/priomq/internal/lab/scenario"
)

const (
	reservations = 50

	batchJobs = 200
	fastJob   = 5 * time.Millisecond
	slowJob   = 10 * fastJob
)

func runAnycast(ctx context.Context, o options) error {
	return errors.Join(runClusterCases(ctx, o, "anycast", "Steering across nodes", "", []clusterCase{
		{"report", 3, inMemory, measureSteering},
		{"report", 17, inMemory, measureSteering},
		{"reserve", 10, inMemory, measureReservations},
	}), runBatches(ctx, o))
}

func measureSteering(ctx context.Context, _ options, c cluster) ([]finding, error) {
	rounds, err := c.nodes.Steer(ctx, 51)
	return medianAndSlowest("steers every node", rounds), err
}

func measureReservations(ctx context.Context, _ options, c cluster) ([]finding, error) {
	messages, held, err := c.nodes.Reserve(ctx, reservations)
	return []finding{
		{"keys with a worker of their own", strconv.Itoa(held)},
		{"the last has it after, ms", percentile(messages, 100)},
	}, err
}

type batchCase struct {
	receiveMaximum uint16 // 0 is MQTT's default
	nodes          int    // for priomq; another broker is always one
}

func (c batchCase) String() string {
	name := "default"
	if c.receiveMaximum > 0 {
		name = fmt.Sprint("receive-max-", c.receiveMaximum)
	}
	if c.nodes > 1 {
		name += fmt.Sprintf("/%dnodes", c.nodes)
	}
	return name
}

func (batchCase) includes(broker string) bool { return broker != mochi }

func runBatches(ctx context.Context, o options) error {
	trials, err := runTrials(ctx, o, 1, []batchCase{{0, 1}, {1, 1}, {0, 3}, {1, 3}}, measureBatch)
	report := newTable(fmt.Sprintf("%d jobs for two workers that take %v each and two that take %v", batchJobs, fastJob, slowJob),
		"case", "broker", "ends after, ms", "done by the slow", "sooner than mosquitto")
	for _, t := range trials {
		r, gain := t.result, none
		if t.baseline != nil {
			gain = times(ratio(t.baseline.Jobs.Percentile(100), r.Jobs.Percentile(100)))
		}
		report.add(t.of.String(), t.broker, percentile(r.Jobs, 100), strconv.Itoa(r.Done[2]+r.Done[3]), gain)
	}
	return o.publish("batch", report, err)
}

func measureBatch(ctx context.Context, o options, c batchCase, broker string) (r scenario.BatchResult, err error) {
	run := func(ctx context.Context, on cluster) (err error) {
		r, err = scenario.Batch{
			Nodes: on.nodes, Workers: []time.Duration{fastJob, fastJob, slowJob, slowJob}, ReceiveMaximum: c.receiveMaximum, Jobs: batchJobs,
		}.Run(ctx)
		return err
	}
	if broker == priomq && c.nodes > 1 {
		err = withCluster(ctx, o, c.nodes, inMemory, "", run)
		return r, err
	}
	err = withLocalBroker(ctx, o, broker, inMemory, func(ctx context.Context, p *process) error {
		return run(ctx, cluster{nodes: scenario.Nodes{p.at.local(plain)}})
	})
	return r, err
}
