package scenario

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/priomq/priomq/internal/cli/bench"
)

const (
	alarmTopic = "alarm"
	flagRetain = 0x01
)

// Alarms times top-level QoS 1 messages from one client to another, whatever else the broker does.
type Alarms struct {
	Dial     bench.Dialer
	Retain   bool
	Interval time.Duration
	Drain    time.Duration // the longest wait for late ones
}

// Run connects the two clients and calls meanwhile. Alarms are sent from its call of
// begin until it returns, without waiting for earlier ones to arrive.
func (a Alarms) Run(ctx context.Context, meanwhile func(begin func()) error) (bench.Samples, error) {
	ledger := bench.NewLedger()
	err := bench.Setup{}.WithFleet(ctx, func(f *bench.Fleet) error {
		subscriber, err := f.Subscriber(a.Dial, "", alarmTopic, 1)
		if err != nil {
			return err
		}
		p, err := f.PublisherOn(alarmTopic, a.Dial, 1, bench.High, smallPayload)
		if err != nil {
			return err
		}
		if a.Retain {
			p.Packet[0] |= flagRetain
		}
		f.Start(func() error { return reader(ledger).Consume(subscriber) })
		var end atomic.Pointer[time.Time]
		var allSent atomic.Bool
		err = meanwhile(func() {
			f.Start(func() error {
				defer allSent.Store(true)
				return a.send(ledger, p, &end)
			})
		})
		if end.Store(new(time.Now())); err == nil {
			f.Await(a.Drain, func() bool { return allSent.Load() && ledger.Settled(bench.High) })
		}
		return err
	})
	return ledger.Samples(time.Now())[bench.High], err
}

// send sends each alarm that is due before the end. One that the broker's Receive Maximum
// held up counts from when it was due.
func (a Alarms) send(ledger *bench.Ledger, p *bench.Publisher, end *atomic.Pointer[time.Time]) error {
	for due := ledger.Begin(); ; due = due.Add(a.Interval) {
		if early := time.Until(due); early > 0 {
			time.Sleep(early)
			due = time.Now()
		}
		if last := end.Load(); last != nil && due.After(*last) {
			return nil
		}
		ledger.Stamp(p.Payload, bench.High, due)
		if err := p.Queue(); err != nil {
			return err
		}
		if err := p.Flush(); err != nil {
			return err
		}
	}
}
