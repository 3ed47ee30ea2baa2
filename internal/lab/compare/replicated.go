package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/priomq/priomq/internal/cli/bench"
	"github.com/priomq/priomq/internal/lab/scenario"
)

const (
	caughtUp    = "this node has a quorum, and has caught up"
	threeVoters = "voters: [n0, n1, n2]"
)

var leaderLine = regexp.MustCompile(`"node":"n(\d)"[^\n]*the cluster has a leader`)

func runReplicated(ctx context.Context, o options) error {
	withPeer := slices.Contains(o.brokers, mosquitto)
	cases := []clusterCase{
		{"pipeline20", 3, onDisk, measureReplicatedLoad(20, withPeer)},
		{"pipeline100", 3, onDisk, measureReplicatedLoad(100, withPeer)},
		{"leader-killed", 3, onDisk, measureElection(os.Kill)},
		{"leader-stopped", 3, onDisk, measureElection(os.Interrupt)},
		{"sessions", 3, onDisk, measureSessions},
		{"idle", 3, onDisk, measureIdleNodes},
	}
	for i, c := range cases {
		cases[i].measure = func(ctx context.Context, o options, nodes cluster) ([]finding, error) {
			for _, p := range nodes.processes {
				if err := p.awaitLine(ctx, caughtUp, 1); err != nil {
					return nil, err
				}
			}
			return c.measure(ctx, o, nodes)
		}
	}
	return runClusterCases(ctx, o, "replicated", "Three voters and their load on one machine and one disk, over loopback", threeVoters, cases)
}

// awaitLine returns once the log has a text so many times.
func (p *process) awaitLine(ctx context.Context, text string, times int) error {
	for strings.Count(p.log.String(), text) < times {
		select {
		case <-time.After(10 * time.Millisecond):
		case <-ctx.Done():
			return fmt.Errorf("no line says %q: %w", text, ctx.Err())
		}
	}
	return nil
}

// leader returns its index, and the other nodes.
func (c cluster) leader() (int, scenario.Nodes) {
	lines := leaderLine.FindAllStringSubmatch(c.processes[0].log.String(), -1)
	leader, _ := strconv.Atoi(lines[len(lines)-1][1]) // a node that has caught up has had one
	return leader, slices.Delete(slices.Clone(c.nodes), leader, leader+1)
}

func measureReplicatedLoad(pipeline int, withPeer bool) func(context.Context, options, cluster) ([]finding, error) {
	return func(ctx context.Context, o options, c cluster) ([]finding, error) {
		_, followers := c.leader()
		load := bench.Throughput{
			Dial: c.nodes.Any(), Subscribe: followers[0], QoS: 1, Publishers: 50, Subscribers: 1, PayloadSize: 64,
			Persistent: true, Pipeline: pipeline, Warmup: warmup, Duration: o.durationOr(3 * time.Second),
		}
		var own, peer bench.ThroughputResult
		cpu, err := c.cpuDuring(func() (err error) {
			own, err = load.Run(ctx)
			return err
		})
		figures := []finding{
			{"messages/s", whole(own.PerSecond)}, {"lost", whole(float64(own.Lost))},
			{"CPU of all nodes, ns a message", whole(float64(cpu) / float64(max(own.Delivered, 1)))},
		}
		if err == nil && withPeer {
			err = withLocalBroker(ctx, o, mosquitto, "", func(ctx context.Context, p *process) (err error) {
				load.Dial, load.Subscribe = p.at.local(plain), nil
				peer, err = load.Run(ctx)
				return err
			})
			figures = append(figures, finding{"vs one Mosquitto with no persistence", times(own.PerSecond / peer.PerSecond)})
		}
		if err != nil {
			return figures, err
		}
		half, err := scenario.Stored{From: followers[1], To: followers[0], Bulk: c.nodes.Any(), BulkRate: own.PerSecond / 2, Duration: load.Duration}.Run(ctx)
		return append(figures,
			finding{"at half that rate: urgent p99, ms", percentile(half.Alarms, 99)},
			finding{"at half that rate: bulk p99, ms", percentile(half.Bulk, 99)}), err
	}
}

func measureElection(signal os.Signal) func(context.Context, options, cluster) ([]finding, error) {
	return func(ctx context.Context, o options, c cluster) ([]finding, error) {
		leader, followers := c.leader()
		var signalErr error
		r, err := scenario.Stored{From: followers[0], To: followers[1], Duration: o.durationOr(4 * time.Second), Halfway: func() {
			signalErr = c.processes[leader].cmd.Process.Signal(signal)
		}}.Run(ctx)
		return []finding{
			{"the longest wait for a PUBACK, ms", millis(r.LongestAck)},
			{"urgent p99, ms", percentile(r.Alarms, 99)},
			{"urgent, the slowest, ms", percentile(r.Alarms, 100)},
			{"missing", whole(float64(r.Alarms.Missing() + r.Bulk.Missing()))},
		}, errors.Join(err, signalErr)
	}
}

func measureSessions(ctx context.Context, _ options, c cluster) ([]finding, error) {
	const sessions = 100_000
	began := time.Now()
	if err := c.nodes.Sessions(ctx, sessions); err != nil {
		return nil, err
	}
	figures := []finding{{"100,000 sessions made, a second", whole(sessions / time.Since(began).Seconds())}}
	leader, _ := c.leader()
	blank := c.processes[(leader+1)%len(c.processes)]
	blank.kill()
	before := strings.Count(blank.log.String(), caughtUp)
	if err := os.RemoveAll(filepath.Join(blank.folder, "data")); err != nil {
		return figures, err
	}
	began = time.Now()
	if err := errors.Join(blank.start(ctx), blank.awaitLine(ctx, caughtUp, before+1)); err != nil {
		return figures, err
	}
	figures = append(figures, finding{"a blank node catches up, ms", millis(time.Since(began))})
	var most int64
	for _, p := range c.processes {
		held, err := readMemory(p.cmd.Process.Pid)
		if most = max(most, held.resident); err != nil {
			return figures, err
		}
	}
	return append(figures, finding{"the highest peak RSS of a node, MiB", mebibytes(most)}), nil
}
