package scenario

import (
	"context"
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
		sending, stop := context.WithCancel(f.Ctx)
		defer stop()
		err = meanwhile(func() { f.Start(func() error { return a.send(sending, ledger, p) }) })
		if stop(); err == nil {
			f.Await(a.Drain, func() bool { return ledger.Settled(bench.High) })
		}
		return err
	})
	return ledger.Samples(time.Now())[bench.High], err
}

// send enters each alarm at the time that it was due, if the broker's Receive Maximum held it up.
func (a Alarms) send(ctx context.Context, ledger *bench.Ledger, p *bench.Publisher) error {
	for due := ledger.Begin(); ctx.Err() == nil; due = due.Add(a.Interval) {
		if early := time.Until(due); early > 0 {
			time.Sleep(early)
			due = time.Now()
		}
		if ctx.Err() != nil {
			break
		}
		ledger.Stamp(p.Payload, bench.High, due)
		if err := p.Queue(); err != nil {
			return err
		}
		if err := p.Flush(); err != nil {
			return err
		}
	}
	return nil
}
