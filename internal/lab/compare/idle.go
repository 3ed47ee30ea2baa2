package main

import (
	"context"
	"fmt"
	"time"

	"github.com/priomq/priomq/internal/lab/scenario"
)

type idleCase struct {
	connections int
	published   bool
}

func (c idleCase) String() string {
	if c.published {
		return fmt.Sprintf("%dconn/published", c.connections)
	}
	return fmt.Sprintf("%dconn", c.connections)
}

type idleResult struct {
	before, after memory
	emptyCPU, cpu float64 // cores, without and with the connections
}

func runIdle(ctx context.Context, o options) error {
	trials, err := runTrials(ctx, o, 1, []idleCase{{10_000, false}, {10_000, true}}, measureIdle)
	report := newTable("Idle connections, each with a subscription",
		"case", "broker", "RSS before, MiB", "RSS, MiB", "kB each", "CPU before, % of a core", "CPU, % of a core")
	for _, t := range trials {
		r, count := t.result, float64(t.of.connections)
		each := float64(r.after.current-r.before.current) / count
		report.add(t.of.String(), t.broker, mebibytes(r.before.current), mebibytes(r.after.current), fmt.Sprintf("%.1f", each/1000),
			share(100*r.emptyCPU), share(100*r.cpu))
	}
	return o.publish("idle", report, err)
}

func measureIdle(ctx context.Context, o options, c idleCase, broker string) (r idleResult, err error) {
	const settling = 6 * time.Second // for the garbage of the handshakes to be given back
	watching := o.durationOr(10 * time.Second)
	err = withLocalBroker(ctx, o, broker, inMemory, func(ctx context.Context, p *process) (err error) {
		watch := func(into *memory) (cores float64, err error) {
			time.Sleep(settling)
			cpu, err := p.cpuDuring(func() (err error) {
				time.Sleep(watching)
				*into, err = readMemory(p.cmd.Process.Pid)
				return err
			})
			return ratio(cpu, watching), err
		}
		if r.emptyCPU, err = watch(&r.before); err != nil {
			return err
		}
		return scenario.Idle{Dial: p.at.local(plain), Count: c.connections, Publish: c.published}.Run(ctx, func() (err error) {
			r.cpu, err = watch(&r.after)
			return err
		})
	})
	return r, err
}
