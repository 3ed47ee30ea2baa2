package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"time"

	"github.com/priomq/priomq/internal/cli/bench"
	"github.com/priomq/priomq/internal/lab/netlab"
)

const (
	startTimeout = 10 * time.Second
	logTail      = 1000 // bytes of a broker's log to show with a failure
)

// process is a broker or a proxy that can be killed and started again on the same files.
type process struct {
	at      site
	command []string
	cmd     *exec.Cmd // nil while it is not running
	folder  string    // of its config, and by default of its data
	log     output
}

// output is what a process has printed so far.
type output struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (o *output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.Write(p)
}

func (o *output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.String()
}

// withBroker runs work against a fresh broker.
func withBroker(ctx context.Context, o options, broker string, at site, work func(*process) error) error {
	setup, err := brokerSetup(o, broker, at)
	if err != nil {
		return err
	}
	return withProcess(ctx, broker, setup, at, work)
}

// withProcess runs work while a program listens at a site.
func withProcess(ctx context.Context, name string, setup launch, at site, work func(*process) error) error {
	folder, err := os.MkdirTemp("", "compare")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(folder) }()
	file := filepath.Join(folder, "broker.conf")
	if err := os.WriteFile(file, []byte(setup.config), 0o600); err != nil {
		return err
	}
	p := &process{at: at, folder: folder, command: setup.replace(configFile, file).command}
	if err = p.start(ctx); err == nil {
		err = work(p)
	}
	p.kill()
	if err != nil {
		log := p.log.String()
		return fmt.Errorf("%w; the log of %s ends:\n%s", err, name, log[max(len(log)-logTail, 0):])
	}
	return nil
}

// start returns when the broker listens.
func (p *process) start(ctx context.Context) error {
	cmd := exec.CommandContext(ctx, p.command[0], p.command[1:]...)
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = &p.log, &p.log, time.Second
	if err := p.at.start(cmd); err != nil {
		return err
	}
	p.cmd = cmd
	for _, t := range p.at.transports() {
		if err := awaitListener(ctx, p.at.local(t)); err != nil {
			return err
		}
	}
	return nil
}

// kill ends the broker with SIGKILL.
func (p *process) kill() {
	if p.cmd == nil {
		return
	}
	_ = p.cmd.Process.Kill() // It may have ended already.
	_ = p.cmd.Wait()
	p.cmd = nil
}

func awaitListener(ctx context.Context, dial bench.Dialer) error {
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	for {
		conn, err := dial(ctx)
		if err == nil {
			return conn.Close()
		}
		select {
		case <-time.After(20 * time.Millisecond):
		case <-ctx.Done():
			return fmt.Errorf("the program did not start: %w", err)
		}
	}
}

// cpuDuring returns the time that the broker's threads ran during work.
func (p *process) cpuDuring(work func() error) (time.Duration, error) {
	before, err := cpuTime(p.cmd.Process.Pid)
	if err == nil {
		err = work()
	}
	if err != nil {
		return 0, err
	}
	after, err := cpuTime(p.cmd.Process.Pid)
	return after - before, err
}

// cpuTime reads the scheduler's counts, which are in nanoseconds where those in stat are in ticks.
func cpuTime(pid int) (sum time.Duration, err error) {
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", pid))
	for _, thread := range threads {
		var ran time.Duration
		counts, _ := os.ReadFile(thread) // a thread that has just ended adds nothing
		_, _ = fmt.Sscan(string(counts), &ran)
		sum += ran
	}
	if sum == 0 {
		return 0, errors.New("the broker has no schedstat in /proc: it has ended, or this is not Linux")
	}
	return sum, nil
}

// path is the way from a broker to its subscriber.
type path struct {
	link       netlab.Link
	congestion string
	transport  transport
}

// acrossLink runs work against a fresh broker in a fresh lab.
// near reaches the broker over its own loopback, and far over the link.
func acrossLink(ctx context.Context, o options, broker string, p path, work func(lab *netlab.Lab, near, far bench.Dialer) error) error {
	return inLab(o, p, func(lab *netlab.Lab) error {
		at := labSite(lab)
		at.extra = p.transport
		far := p.transport.over(acrossTo(lab, p.transport), o.authority.Trust())
		return withBroker(ctx, o, broker, at, func(*process) error { return work(lab, at.local(plain), far) })
	})
}

func inLab(o options, p path, work func(*netlab.Lab) error) error {
	lab, err := netlab.New(netlab.Config{Link: p.link, Congestion: p.congestion, Seed: o.seed})
	if err != nil {
		return err
	}
	return errors.Join(work(lab), lab.Close())
}

// acrossTo opens TCP connections over a lab's link to one of its broker's listeners.
func acrossTo(lab *netlab.Lab, t transport) bench.Dialer {
	return dialFrom(lab.Client, address(lab.Server.IP(), labSite(lab).ports[t]))
}
