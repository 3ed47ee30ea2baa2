package scenario

import (
	"context"
	"fmt"
	"net"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/priomq/priomq/internal/cli/bench"
)

// Any returns a dialer that takes the nodes in turn.
func (n Nodes) Any() bench.Dialer {
	var turn atomic.Int64
	return func(ctx context.Context) (conn net.Conn, err error) { return n[int(turn.Add(1))%len(n)](ctx) }
}

// Stored sends QoS 1 alarms from one node to a persistent session on another, beside stored bulk.
type Stored struct {
	From, To bench.Dialer
	// Bulk, unless BulkRate is 0, connects the publishers of low messages for the same session.
	Bulk     bench.Dialer
	BulkRate float64 // messages a second
	Duration time.Duration
	// Halfway, unless nil, is called in the middle of the run.
	Halfway func()
}

// StoredResult has the delays of the alarms, and the longest wait of a publisher that awaits each PUBACK.
type StoredResult struct {
	Alarms, Bulk bench.Samples
	LongestAck   time.Duration
}

const (
	storedPublishers = 50
	alarmPause       = 2 * time.Millisecond
	bulkPause        = 10 * time.Millisecond
)

// Run takes Duration, and then waits for the messages under way.
func (s Stored) Run(ctx context.Context) (r StoredResult, err error) {
	book := bench.NewLedger()
	err = bench.Setup{}.WithFleet(ctx, func(f *bench.Fleet) error {
		c, err := f.Subscriber(s.To, f.Topic, f.Topic, 1)
		if err != nil {
			return err
		}
		f.Start(func() error { return reader(book).Consume(c) })
		end := book.Begin().Add(s.Duration)
		var sending atomic.Int32
		pace := func(dial bench.Dialer, level bench.Level, pause time.Duration, rate float64, sent func(*bench.Publisher) error) {
			sending.Add(1)
			f.Start(func() error {
				defer sending.Add(-1)
				p, err := f.Publisher(dial, 1, level, smallPayload)
				for began, count := time.Now(), 0; err == nil && time.Now().Before(end) && f.Sleep(pause); {
					due := 1
					if rate > 0 {
						due = int(rate*time.Since(began).Seconds()) - count
					}
					if err, count = book.Send(p, level, due), count+due; err == nil {
						err = sent(p)
					}
				}
				return err
			})
		}
		goOn := func(*bench.Publisher) error { return nil }
		pace(s.From, bench.High, alarmPause, 0, goOn)
		pace(s.From, bench.Medium, alarmPause, 0, func(p *bench.Publisher) error {
			began := time.Now()
			defer func() { r.LongestAck = max(r.LongestAck, time.Since(began)) }()
			return p.AwaitAcks(0)
		})
		for i := 0; s.BulkRate > 0 && i < storedPublishers; i++ {
			pace(s.Bulk, bench.Low, bulkPause, s.BulkRate/storedPublishers, goOn)
		}
		if f.Sleep(s.Duration / 2); s.Halfway != nil {
			s.Halfway()
		}
		f.Sleep(time.Until(end))
		// A publisher that was in its pause at the end sends once more.
		f.Await(5*lostAfter, func() bool { return sending.Load() == 0 && book.Settled(bench.High, bench.Medium, bench.Low) })
		return nil
	})
	samples := book.Samples(time.Now())
	r.Alarms, r.Bulk = samples[bench.High], append(samples[bench.Low], samples[bench.Medium]...)
	return r, err
}

// Sessions leaves offline persistent sessions behind, each with one subscription.
func (n Nodes) Sessions(ctx context.Context, count int) error {
	const atOnce = 200
	var next atomic.Int64
	group, ctx := errgroup.WithContext(ctx)
	for i := range atOnce {
		group.Go(func() (err error) {
			for number := next.Add(1); err == nil && number <= int64(count); number = next.Add(1) {
				err = bench.Setup{}.WithFleet(ctx, func(f *bench.Fleet) error {
					_, err := f.Subscriber(n[i%len(n)], fmt.Sprint("device-", number), fmt.Sprint("devices/", number, "/commands"), 1)
					return err
				})
			}
			return err
		})
	}
	return group.Wait()
}
