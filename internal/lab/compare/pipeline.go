package main

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/priomq/priomq/internal/lab/scenario"
)

const (
	cameras, spareWorkers = 32, 4
	frameInterval         = 100 * time.Millisecond
)

type pipelineCase struct {
	name, settings, keys string
	carry                bool
}

func (c pipelineCase) String() string { return c.name }

func runPipeline(ctx context.Context, o options) error {
	trials, err := runTrials(ctx, o.onlyPriomq(), 1, []pipelineCase{
		{"carried", inMemory, "", true},
		{"carried/voters", onDisk, ", " + threeVoters, true},
		{"not-carried", inMemory, "", false},
	}, measurePipeline)
	report := newTable(fmt.Sprintf("%d cameras through two stages on three tiers", cameras),
		"case", "frames", "workers killed", "frames lost", "cameras that met two live workers", "paths free afterwards", "p50, ms", "p99, ms")
	for _, t := range trials {
		r := t.result
		report.add(t.of.name, whole(float64(len(r.Frames))), strconv.Itoa(r.Deaths), strconv.Itoa(r.Frames.Missing()), strconv.Itoa(r.Split),
			fmt.Sprintf("%d of %d", r.Free, cameras+spareWorkers), percentile(r.Frames, 50), percentile(r.Frames, 99))
	}
	return o.publish("pipeline", report, err)
}

func measurePipeline(ctx context.Context, o options, c pipelineCase, _ string) (r scenario.PipelineResult, err error) {
	err = withCluster(ctx, o, len(scenario.Tiers), c.settings, "tier: {tier}"+c.keys, func(ctx context.Context, on cluster) (err error) {
		for i := 0; c.keys != "" && i < len(on.processes); i++ {
			if err := on.processes[i].awaitLine(ctx, caughtUp, 1); err != nil {
				return err
			}
		}
		r, err = scenario.Pipeline{
			Nodes: on.nodes, Cameras: cameras, Spares: spareWorkers, Carry: c.carry, Seed: o.seed,
			Frames: int(o.durationOr(10*time.Second) / frameInterval), Size: 10_000,
			Interval: frameInterval, Work: 60 * time.Millisecond, DeathEvery: 230 * time.Millisecond,
		}.Run(ctx)
		return err
	})
	return r, err
}
