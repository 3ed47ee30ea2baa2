package main

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"time"

	"github.com/priomq/priomq/internal/cli/bench"
	"github.com/priomq/priomq/internal/lab/scenario"
)

const (
	alarmInterval = 2 * time.Millisecond
	slowSync      = 500 * time.Millisecond
)

type eventCase struct {
	scenario.Event
	interval time.Duration // between alarms, if not alarmInterval
}

func (c eventCase) String() string {
	if c.Count == 0 {
		return string(c.Kind)
	}
	return fmt.Sprintf("%s/%d", c.Kind, c.Count)
}

// Rounds and intervals are limited where each adds to a backlog that nobody takes.
var eventCases = []eventCase{
	{Event: scenario.Event{Kind: scenario.Rest}},
	{Event: scenario.Event{Kind: scenario.Replay, Count: 100_000}},
	{Event: scenario.Event{Kind: scenario.FanOut, Count: 10_000}},
	{Event: scenario.Event{Kind: scenario.RetainedBulk, Count: 10_000}},
	{Event: scenario.Event{Kind: scenario.StoredBulk, Count: 2000, Rounds: 50}},
	{Event: scenario.Event{Kind: scenario.Offline, Count: 10_000, Rounds: 100}},
	{Event: scenario.Event{Kind: scenario.StoredFanOut, Count: 10_000, Rounds: 100}},
	{Event: scenario.Event{Kind: scenario.OfflineAlarm, Count: 10_000}, interval: 100 * time.Millisecond},
	{Event: scenario.Event{Kind: scenario.Overlap, Count: 16_384}},
	{Event: scenario.Event{Kind: scenario.Storm, Count: 5000}},
}

type eventResult struct {
	alarms bench.Samples
	round  time.Duration
}

func runEvents(ctx context.Context, o options) error {
	trials, err := runTrials(ctx, o.only(priomq, mosquitto), 1, eventCases, measureEvent)
	report := newTable("An alarm between two other clients during an event: delay, and the time of one round of the event, in ms",
		"case", "broker", "alarms", "p50", "p99", "max", "p99/mosquitto", "round")
	for _, t := range trials {
		alarms, relative := t.result.alarms, none
		if t.baseline != nil {
			relative = times(ratio(alarms.Percentile(99), t.baseline.alarms.Percentile(99)))
		}
		report.add(t.of.String(), t.broker, whole(float64(len(alarms))),
			percentile(alarms, 50), percentile(alarms, 99), percentile(alarms, 100), relative, millis(t.result.round))
	}
	return o.publish("events", report, err)
}

// measureEvent leaves the event to another process, so that its clients do not delay the two that are timed.
func measureEvent(ctx context.Context, o options, c eventCase, broker string) (r eventResult, err error) {
	ctx, cancel := context.WithTimeout(ctx, trialTimeout+o.duration)
	defer cancel()
	at, err := loopbackSite(ctx)
	if err != nil {
		return r, err
	}
	if at.settings = onDisk; c.Kind == scenario.StoredBulk {
		at.start = startOnSlowDisk
	}
	c.Duration = o.durationOr(2 * time.Second)
	command, err := selfCommand("-load", loadOrder{Event: &c.Event, Transport: plain, Address: address(loopback, at.ports[plain]), CAFile: o.authority.CertFile})
	if err != nil {
		return r, err
	}
	alarms := scenario.Alarms{Dial: at.local(plain), Retain: c.Kind == scenario.Replay || c.Kind == scenario.RetainedBulk, Interval: cmp.Or(c.interval, alarmInterval), Drain: o.drain}
	err = withBroker(ctx, o, broker, at, func(*process) error {
		load := exec.CommandContext(ctx, command[0], command[1:]...)
		load.Stderr = os.Stderr
		pipe, err := load.StdoutPipe()
		if err == nil {
			err = startPinned(load, loadCore)
		}
		if err != nil {
			return err
		}
		output := bufio.NewReader(pipe)
		r.alarms, err = alarms.Run(ctx, func(begin func()) error {
			_, err := output.ReadString('\n')
			if err == nil {
				begin()
				_, err = output.ReadString('\n')
			}
			return err
		})
		return errors.Join(err, json.NewDecoder(output).Decode(&r.round), load.Wait())
	})
	return r, err
}

// markEvent tells measureEvent that the event begins, or has ended.
func markEvent() { fmt.Println() }

// startOnSlowDisk delays each of a program's syncs. With -D the program stays this one's child, and the tracer ends with it.
func startOnSlowDisk(cmd *exec.Cmd) error {
	strace, err := exec.LookPath("strace")
	if err != nil {
		return err
	}
	delay := fmt.Sprintf("inject=fdatasync:delay_enter=%d", slowSync.Microseconds())
	cmd.Path, cmd.Args = strace, append([]string{strace, "-D", "-f", "-qq", "--seccomp-bpf", "-o", os.DevNull, "-e", "trace=fdatasync", "-e", delay}, cmd.Args...)
	return startHere(cmd)
}
