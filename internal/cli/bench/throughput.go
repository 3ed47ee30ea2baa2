package bench

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// Throughput sends messages as fast as every subscriber receives them. The loop
// is closed, so a broker gains nothing by dropping messages or by piling them up.
type Throughput struct {
	Dial      Dialer `json:"-"`
	Subscribe Dialer `json:"-"` // for the subscribers, if they connect in another way
	Setup     Setup  `json:"-"`

	QoS                     byte
	Publishers, Subscribers int
	PayloadSize             int
	Mixed                   bool          // a third of the messages has each of the labels high, medium and low
	Persistent              bool          // the subscribers' sessions outlive their connections
	Pipeline                int           // if above 0, the most that a publisher leaves unacknowledged
	Warmup                  time.Duration // load that is not timed
	Duration                time.Duration
}

// ThroughputResult counts deliveries: a message to ten subscribers is ten.
type ThroughputResult struct {
	PerSecond float64 // after the warm-up
	Delivered int64   // in the whole run
	Lost      int64   // published, but still missing when deliveries had ceased
}

// Run takes Warmup and Duration, and then waits for the messages under way.
func (t Throughput) Run(ctx context.Context) (result ThroughputResult, err error) {
	if t.Publishers < 1 || t.Subscribers < 1 || t.PayloadSize < 0 || t.Duration <= 0 {
		return result, errors.New("throughput needs a publisher, a subscriber, a payload size and a duration")
	}
	if err := CheckQoS(t.QoS); err != nil {
		return result, err
	}
	err = t.Setup.WithFleet(ctx, func(f *Fleet) error {
		loop := NewClosedLoop(t.Publishers, t.Subscribers, t.PayloadSize)
		publishers, err := t.connect(f, loop)
		if err != nil {
			return err
		}
		mayGo := func() bool { return loop.TakeTurn(f.Ctx) }
		for _, p := range publishers {
			f.Start(func() error { return p.SendTurns(loop.Turn, mayGo, t.labeller(f, p)) })
		}
		began := time.Now()
		f.watch(func() string {
			return fmt.Sprintf("%s: %d delivered", clock(began, t.Warmup+t.Duration), loop.Delivered())
		})
		result = loop.Measure(f, t.Warmup, t.Duration)
		return nil
	})
	return result, err
}

// labeller returns what gives each of a publisher's messages its level.
func (t Throughput) labeller(f *Fleet, p *Publisher) func() {
	if !t.Mixed {
		return func() {}
	}
	var packets [][]byte
	var offsets []int
	for _, level := range []Level{Low, Medium, High} {
		p.Compose(f.Topic, level, t.PayloadSize)
		packets, offsets = append(packets, p.Packet), append(offsets, p.IDOffset)
	}
	return func() {
		next := int(p.Queued) % len(packets)
		p.Packet, p.IDOffset = packets[next], offsets[next]
	}
}

func (t Throughput) connect(f *Fleet, loop *ClosedLoop) (publishers []*Publisher, err error) {
	if t.Subscribe == nil {
		t.Subscribe = t.Dial
	}
	for i := range t.Subscribers {
		to := loop.Counter(i)
		if t.Persistent {
			to.session = fmt.Sprintf("%s/%08d", f.Topic, i)
		}
		if err := f.Subscribe(t.Subscribe, t.QoS, to); err != nil {
			return nil, err
		}
	}
	for range t.Publishers {
		p, err := f.Publisher(t.Dial, t.QoS, Unlabelled, t.PayloadSize)
		if err != nil {
			return nil, err
		}
		if t.Pipeline > 0 {
			p.window = min(p.window, t.Pipeline)
		}
		publishers = append(publishers, p)
	}
	return publishers, nil
}
