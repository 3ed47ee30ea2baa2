package scenario

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/url"
	"slices"
	"sync"
	"time"

	"github.com/priomq/priomq/client/worker"
	"github.com/priomq/priomq/internal/cli/bench"
)

var stageTopics = [2]string{"frames", "features"}

// crew is a Pipeline's workers, and what they have seen.
type crew struct {
	Pipeline
	running sync.WaitGroup

	mu     sync.Mutex
	random *rand.Rand
	live   [2][]*stageWorker
	split  map[string]bool // by camera
}

type stageWorker struct {
	cut     func()
	cameras map[string]bool
}

func newCrew(p Pipeline) *crew {
	return &crew{Pipeline: p, random: rand.New(rand.NewPCG(p.Seed, 0)), split: map[string]bool{}}
}

// hire returns once a new worker is in a stage's group.
func (c *crew) hire(ctx context.Context, stage int) error {
	ctx, cut := context.WithCancel(ctx)
	own := &stageWorker{cut: cut, cameras: map[string]bool{}}
	address, err := relayOnce(ctx, c.Nodes[stage+1])
	if err != nil {
		return err
	}
	c.mu.Lock()
	c.live[stage] = append(c.live[stage], own)
	c.mu.Unlock()
	joined, ended := bench.NewSignal(), make(chan error, 1)
	w := worker.Worker{URL: address.String(), Group: "stage", Topic: stageTopics[stage], Logger: slog.New(slog.NewTextHandler(logged(joined), nil))}
	if stage == 0 {
		w.Out, w.OutProperties, w.CarryReservation = stageTopics[1], []worker.Property{{Key: "tier", Value: Tiers[2]}}, c.Carry
	}
	// The worker is told to stop only when its connection is gone, or it would leave in good order.
	lifetime, stop := context.WithCancel(context.WithoutCancel(ctx))
	context.AfterFunc(ctx, func() { time.AfterFunc(100*time.Millisecond, stop) })
	c.running.Go(func() {
		ended <- w.Run(lifetime, func(_ context.Context, job worker.Job) ([]byte, error) {
			c.note(stage, own, job)
			time.Sleep(c.Work)
			return job.Payload, nil
		})
	})
	select {
	case <-joined:
		return nil
	case err := <-ended:
		return fmt.Errorf("a worker did not join: %w", cmp.Or(err, ctx.Err()))
	}
}

// logged raises its signal at a worker's first line, which says that it has joined.
type logged bench.Signal

func (l logged) Write(line []byte) (int, error) {
	bench.Signal(l).Raise()
	return len(line), nil
}

func (c *crew) note(stage int, at *stageWorker, job worker.Job) {
	camera := job.Properties[slices.IndexFunc(job.Properties, func(p worker.Property) bool { return p.Key == "camera" })].Value
	c.mu.Lock()
	defer c.mu.Unlock()
	at.cameras[camera] = true
	if slices.Contains(c.live[stage], at) && slices.ContainsFunc(c.live[stage], func(w *stageWorker) bool { return w != at && w.cameras[camera] }) {
		c.split[camera] = true
	}
}

// kill cuts the connection of one of a stage's workers, if possible one that has had frames.
func (c *crew) kill(stage int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	all := c.live[stage]
	c.random.Shuffle(len(all), func(i, j int) { all[i], all[j] = all[j], all[i] })
	i := max(slices.IndexFunc(all, func(w *stageWorker) bool { return len(w.cameras) > 0 }), 0)
	all[i].cut()
	c.live[stage] = slices.Delete(all, i, i+1)
}

func (c *crew) splitCameras() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.split)
}

// relayOnce returns a URL on loopback that leads one connection to a node. It is cut when ctx ends.
func relayOnce(ctx context.Context, node bench.Dialer) (*url.URL, error) {
	far, err := node(ctx)
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { _ = far.Close() })
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { _ = listener.Close() })
	go func() {
		if near, err := listener.Accept(); err == nil {
			defer func() { _ = near.Close() }()
			go func() { _, _ = io.Copy(far, near) }()
			_, _ = io.Copy(near, far)
		}
	}()
	return &url.URL{Scheme: "mqtt", Host: listener.Addr().String()}, nil
}
