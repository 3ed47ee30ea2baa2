package router

import (
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/stats"
)

// fanOutRetained is fanOut with the topic and the store locked, and unlocks the store. A wide one does so
// at once, having shown its message there, so that no replay follows it with an older one. A short one
// keeps the lock to its end: a replay then pauses, and leaves its processor to an alarm.
func (p *Publisher) fanOutRetained(m *message.Message, keep bool) wire.Code {
	store, lock := p.router.retained, p.match(m)
	disk := store.Disk(m)
	if keep {
		p.Retention = p.router.retention(m)
	}
	if !p.Wide || disk != nil && !disk.Healthy() {
		defer store.Unlock()
		if keep {
			defer p.retain(m)
		}
		return p.fanOut(m, lock)
	}
	if keep {
		store.Preview(m)
	}
	store.Unlock()
	code := p.fanOut(m, lock)
	if keep && disk != nil { // the store must not be locked again: its holder may wait for this commit
		if p.Begin(disk); len(m.Payload) > 0 {
			disk.Retain(m)
		}
	}
	return code
}

func (p *Publisher) roomToRetain(m *message.Message) bool {
	fits := p.router.retained.Fits(m)
	if !fits {
		p.router.ledger.Drop(stats.RetainedFull, m.Level, m.Sender)
	}
	return fits
}

func (p *Publisher) retain(m *message.Message) {
	if store := p.router.retained; !p.Begin(store.Disk(m)) && m.QoS > 0 {
		p.router.ledger.Drop(stats.DiskFailed, m.Level, m.Sender)
	} else {
		store.Put(m)
	}
}

// Backfill is Route for a retained message that comes late. Only those who have subscribed
// since it was published get it, as they would have from the retained store.
func (p *Publisher) Backfill(m *message.Message) {
	store := p.router.retained
	defer store.LockTopic(m.Topic)()
	store.Lock()
	defer store.Unlock()
	if p.Stage != nil && !p.Stage.Retains(m) || !p.roomToRetain(m) {
		return
	}
	ObserveState(m)
	newer := p.router.states.newerThan(m)
	old, known := store.Get(m.Topic)
	removes := known && len(old.Payload) > 0 && !old.Expired(time.Now())
	if (len(m.Payload) > 0 || removes) && p.Jobs.OnTier() {
		p.router.index.each(m.Topic, func(sub *Subscription) {
			if d := sub.Delivery(m); sub.Since.After(m.Received) && !newer.reached(sub) && sub.Session() != nil && !sub.NoRetained && sub.Wants(m) &&
				sub.session.meets(p.Jobs.Only) {
				d.Retain = d.Retain || len(m.Payload) > 0
				p.Push(sub.session.target(m).queue, d, time.Now())
			}
		})
	}
	p.retain(m)
}

// CanRetain tells whether the retained store has room for a message now.
func (r *Router) CanRetain(m *message.Message) bool {
	r.retained.Lock()
	defer r.retained.Unlock()
	return r.retained.Fits(m)
}
