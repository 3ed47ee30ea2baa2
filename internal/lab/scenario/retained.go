package scenario

import (
	"context"
	"sync"
	"time"

	"github.com/priomq/priomq/internal/cli/bench"
)

// Retained stores messages on as many topics, and then subscribes to "#" at QoS 1.
// An alarm is published when the first of them arrives.
type Retained struct {
	Dial               bench.Dialer
	Count, PayloadSize int
}

// Run returns how long the storing took, and what the subscriber got.
func (r Retained) Run(ctx context.Context) (storing time.Duration, got Arrivals, err error) {
	if err := checkStock(r.Count, r.PayloadSize); err != nil {
		return 0, got, err
	}
	var list *roll
	err = bench.Setup{}.WithFleet(ctx, func(f *bench.Fleet) error {
		from, err := newStock(f, r.Dial, numberedTopic(f.Topic, 0), f.Topic, bench.Low, r.PayloadSize)
		if err != nil {
			return err
		}
		from.bulk.Packet[0] |= flagRetain
		began := time.Now()
		if err := sendNumbered(from.bulk, r.Count, r.Count); err != nil {
			return err
		}
		storing, list = time.Since(began), newRoll(r.Count, r.PayloadSize)
		c, err := f.Subscriber(r.Dial, "", "#", 1)
		if err != nil {
			return err
		}
		var first sync.Once
		list.call(f, c, func(payload []byte) {
			first.Do(func() { f.Start(from.sendAlarm) })
			list.tick(payload)
		})
		return nil
	})
	if err != nil {
		return 0, got, err
	}
	return storing, list.Arrivals, nil
}
