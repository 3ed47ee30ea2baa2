package router

import (
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/stats"
)

// A retained message is delivered between beginRetain and finishRetain, with its topic locked and
// the store not. So a topic's messages reach the store and all subscribers in one order. The store
// shows a message before anyone gets it, so a replay never follows it with an older one.

type retainResult int

const (
	retainAccepted retainResult = iota
	retainOutdated
	retainNoRoom
)

// beginRetain puts a message into the store's memory. If there is no room, and it is to be
// delivered regardless, the topic's old message goes.
func (p *Publisher) beginRetain(m *message.Message, regardless bool) retainResult {
	store := p.router.retained
	store.Lock()
	defer store.Unlock()
	switch disk := store.Disk(m); {
	case p.Stage != nil && !p.Stage.Retains(m):
		return retainOutdated
	case !store.Fits(m):
		if p.router.ledger.Drop(stats.RetainedFull, m.Level, m.Sender); regardless {
			store.Delete(m.Topic)
		}
		return retainNoRoom
	case disk == nil || m.QoS == 0 || disk.Healthy():
		store.Preview(m)
	}
	return retainAccepted
}

// finishRetain adds a message to the commit of its deliveries.
func (p *Publisher) finishRetain(m *message.Message) {
	store := p.router.retained
	healthy := p.Begin(store.Disk(m)) // it may wait, so the store is not locked yet
	store.Lock()
	defer store.Unlock()
	if shown, _ := store.Get(m.Topic); healthy || m.QoS == 0 || shown == m {
		store.Put(m)
	} else {
		p.router.ledger.Drop(stats.DiskFailed, m.Level, m.Sender)
	}
}

// Backfill is Route for a retained message that comes late. Only those who have subscribed
// since it was published get it, as they would have from the retained store.
func (p *Publisher) Backfill(m *message.Message) {
	store := p.router.retained
	defer store.LockTopic(m.Topic)()
	store.Lock()
	old, known := store.Get(m.Topic)
	store.Unlock()
	if p.beginRetain(m, false) != retainAccepted {
		return
	}
	removes := known && len(old.Payload) > 0 && !old.Expired(time.Now())
	if (len(m.Payload) > 0 || removes) && p.Jobs.OnTier() {
		p.router.index.each(m.Topic, func(sub *Subscription) {
			if d := sub.Delivery(m); sub.Since.After(m.Received) && sub.Session() != nil && !sub.NoRetained && sub.Wants(m) {
				d.Retain = d.Retain || len(m.Payload) > 0
				p.Push(sub.session.target(m).queue, d, time.Now())
			}
		})
	}
	p.finishRetain(m)
}

// CanRetain tells whether the retained store has room for a message now.
func (r *Router) CanRetain(m *message.Message) bool {
	r.retained.Lock()
	defer r.retained.Unlock()
	return r.retained.Fits(m)
}
