package scenario

import (
	"context"
	"io"
	"time"

	"github.com/priomq/priomq/internal/cli/bench"
	"github.com/priomq/priomq/internal/mqtt/wire"
)

// Backlog queues QoS 1 messages for a persistent session whose client is away, and an alarm last.
type Backlog struct {
	Dial               bench.Dialer
	Session            string
	Count, PayloadSize int
}

// Fill returns once the broker has answered every message, with the time that took.
func (b Backlog) Fill(ctx context.Context) (took time.Duration, err error) {
	if err := checkStock(b.Count, b.PayloadSize); err != nil {
		return 0, err
	}
	err = bench.Setup{}.WithFleet(ctx, func(f *bench.Fleet) error {
		if err := b.enrol(f, f.Topic); err != nil {
			return err
		}
		took, err = leaveStock(f, b.Dial, bench.Low, b.Count, b.PayloadSize)
		return err
	})
	return took, err
}

// enrol subscribes, leaves, and waits for the broker to hang up.
func (b Backlog) enrol(f *bench.Fleet, filter string) error {
	c, err := f.Subscriber(b.Dial, b.Session, filter, 1)
	if err != nil {
		return err
	}
	defer c.HangUp()
	defer f.LimitHandshake()()
	c.ShrinkBuffer()
	if err := c.Write([]byte{wire.Disconnect << 4, 0}); err != nil {
		return err
	}
	_, err = io.Copy(io.Discard, c.Conn)
	return err
}

// Drain resumes the session. It returns how long the broker took to accept that, and what came.
func (b Backlog) Drain(ctx context.Context) (resuming time.Duration, got Arrivals, err error) {
	if err := checkStock(b.Count, b.PayloadSize); err != nil {
		return 0, got, err
	}
	list := newRoll(b.Count, b.PayloadSize)
	err = bench.Setup{}.WithFleet(ctx, func(f *bench.Fleet) error {
		c, err := f.Connect(b.Dial, b.Session)
		if err != nil {
			return err
		}
		resuming, list.began = time.Since(list.began), time.Now()
		list.call(f, c, list.tick)
		return nil
	})
	return resuming, list.Arrivals, err
}
