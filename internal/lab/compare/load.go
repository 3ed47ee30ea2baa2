package main

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync"
	"time"

	"github.com/priomq/priomq/internal/cli/bench"
	"github.com/priomq/priomq/internal/lab/scenario"
)

const (
	brokerCore = "0"
	loadCore   = "1"
	bothCores  = brokerCore + "," + loadCore
)

// loadOrder is handed to a second copy of this program, which can be pinned and timed on its own.
// It has one of the scenarios.
type loadOrder struct {
	Throughput *bench.Throughput
	Saturation *scenario.Saturation
	Bystanders *scenario.Bystanders
	Event      *scenario.Event

	Loops           int // of Throughput, side by side and each on a topic of its own; 0 is one
	Transport       transport
	Address, CAFile string

	brokerCores string // as for taskset; empty is brokerCore
}

// pinned is a scenario's result, and what it cost.
type pinned[Result any] struct {
	result             Result
	brokerCPU, loadCPU time.Duration
	took               time.Duration
}

// runPinned runs a fresh broker on one core, and an order against it on another.
func runPinned[Result any](ctx context.Context, o options, broker, settings string, order loadOrder) (run pinned[Result], err error) {
	ctx, cancel := context.WithTimeout(ctx, trialTimeout+o.duration)
	defer cancel()
	at, err := loopbackSite(ctx)
	if err != nil {
		return run, err
	}
	at.extra, at.settings = order.Transport, settings
	at.start = func(cmd *exec.Cmd) error { return startPinned(cmd, cmp.Or(order.brokerCores, brokerCore)) }
	order.Address, order.CAFile = address(loopback, at.ports[order.Transport]), o.authority.CertFile
	command, err := selfCommand("-load", order)
	if err != nil {
		return run, err
	}
	err = withBroker(ctx, o, broker, at, func(p *process) (err error) {
		var output bytes.Buffer
		cmd := exec.CommandContext(ctx, command[0], command[1:]...)
		cmd.Stdout, cmd.Stderr = &output, os.Stderr
		began := time.Now()
		run.brokerCPU, err = p.cpuDuring(func() error {
			if err := startPinned(cmd, loadCore); err != nil {
				return err
			}
			return cmd.Wait()
		})
		if err != nil {
			return fmt.Errorf("the load process: %w", err)
		}
		run.took, run.loadCPU = time.Since(began), cmd.ProcessState.UserTime()+cmd.ProcessState.SystemTime()
		return json.Unmarshal(output.Bytes(), &run.result)
	})
	return run, err
}

func startPinned(cmd *exec.Cmd, cores string) error {
	taskset, err := exec.LookPath("taskset")
	if err != nil {
		return err
	}
	cmd.Path, cmd.Args = taskset, append([]string{taskset, "-c", cores}, cmd.Args...)
	cmd.Env = append(os.Environ(), fmt.Sprint("GOMAXPROCS=", 1+strings.Count(cores, ",")))
	return startHere(cmd)
}

// runLoad is the other side of runPinned.
func runLoad(ctx context.Context, encoded string) error {
	var order loadOrder
	if err := json.Unmarshal([]byte(encoded), &order); err != nil {
		return err
	}
	authority, err := os.ReadFile(order.CAFile)
	if err != nil {
		return err
	}
	trust := &tls.Config{RootCAs: x509.NewCertPool()}
	trust.RootCAs.AppendCertsFromPEM(authority)
	result, err := order.run(ctx, order.Transport.over(scenario.TCP(order.Address), trust))
	if err != nil {
		return err
	}
	return json.NewEncoder(os.Stdout).Encode(result)
}

func runSideBySide(ctx context.Context, load bench.Throughput, loops int) (sum bench.ThroughputResult, err error) {
	results, errs := make([]bench.ThroughputResult, loops), make([]error, loops)
	var running sync.WaitGroup
	for i := range loops {
		running.Go(func() { results[i], errs[i] = load.Run(ctx) })
	}
	running.Wait()
	for _, r := range results {
		sum.PerSecond, sum.Delivered, sum.Lost = sum.PerSecond+r.PerSecond, sum.Delivered+r.Delivered, sum.Lost+r.Lost
	}
	return sum, errors.Join(errs...)
}

func (order loadOrder) run(ctx context.Context, dial bench.Dialer) (any, error) {
	switch {
	case order.Throughput != nil:
		order.Throughput.Dial = dial
		return runSideBySide(ctx, *order.Throughput, max(order.Loops, 1))
	case order.Saturation != nil:
		order.Saturation.Dial = dial
		return order.Saturation.Run(ctx)
	case order.Bystanders != nil:
		order.Bystanders.Dial = dial
		return order.Bystanders.Run(ctx)
	case order.Event != nil:
		order.Event.Dial = dial
		return order.Event.Run(ctx, markEvent)
	}
	return nil, errors.New("the order has no scenario")
}
