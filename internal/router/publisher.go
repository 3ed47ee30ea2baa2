package router

import (
	"slices"
	"sync"
	"time"

	"github.com/priomq/priomq/internal/group"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/stats"
	"github.com/priomq/priomq/internal/store/enqueue"
)

// Publisher routes the messages of one goroutine. Only Wakes.Flush ensures that they are sent.
type Publisher struct {
	enqueue.Batch
	Jobs  group.Balancer
	Stage Stage // or nil

	router  *Router
	stripe  *sync.RWMutex
	matches []*subscriptions
	merged  map[*Session]message.Delivery

	postponed *[]postponed // of the message in hand, or nil
}

// NewPublisher returns one that has no session, and needs no closing.
func (r *Router) NewPublisher() *Publisher {
	p := new(Publisher)
	p.init(r)
	return p
}

func (p *Publisher) init(r *Router) {
	p.router, p.stripe = r, r.index.stripe()
	if p.Jobs = r.groups.NewBalancer(&p.Batch, p.stripe.RLocker()); r.extension != nil {
		p.Stage = r.extension.NewStage()
	}
}

// Announce routes a message that nobody waits to have acknowledged. It reserves no worker.
func (p *Publisher) Announce(m *message.Message) {
	p.announce(m, func(m *message.Message) { p.Route(m, false) })
}

func (p *Publisher) announce(m *message.Message, route func(*message.Message)) {
	m.Scan()
	_ = p.Jobs.Steer(m) // there is nobody to refuse
	p.Jobs.Steering.ReserveNone()
	route(m)
	p.Commit()
	p.Jobs.Finish()
}

// Route retains and delivers a message, and Commit must follow. If the retained store has
// no room, a sender that can be told is refused; any other's message is still delivered.
func (p *Publisher) Route(m *message.Message, answerable bool) wire.Code {
	if !m.Retain {
		return p.fanOut(m)
	}
	// The lock spans the delivery, so that a new subscriber never gets an older
	// retained message after a newer live one.
	p.router.retained.Lock()
	defer p.router.retained.Unlock()
	switch {
	case p.Stage != nil && !p.Stage.Retains(m):
	case p.roomToRetain(m):
		defer p.retain(m)
	case answerable:
		return wire.QuotaExceeded
	default:
		p.router.retained.Delete(m.Topic) // it is out of date
	}
	return p.fanOut(m)
}

// fanOut finds the subscriptions that match a message, and offers it to each.
func (p *Publisher) fanOut(m *message.Message) wire.Code {
	var lock *sync.RWMutex
	p.matches, lock = p.router.index.match(m.Topic, p.stripe, p.matches)
	defer lock.RUnlock()
	p.Offered, p.Accepted = 0, 0
	for _, list := range p.matches {
		for _, sub := range *list {
			if p.Stage == nil || p.Stage.Admits(sub, m) {
				sub.to.Offer(p, sub, m)
			}
		}
	}
	if len(p.merged) > 0 {
		for s, d := range p.merged {
			p.deliver(s.target(m), d)
		}
		clear(p.merged)
	}
	if p.Stage != nil {
		p.Stage.Finish(p, m)
	}
	if p.postponed != nil {
		p.pushPostponed()
	}
	clear(p.matches)
	p.matches = p.matches[:0]

	switch {
	case p.Offered == 0:
		return wire.NoSubscribers
	case p.Accepted == 0:
		return wire.QuotaExceeded
	default:
		return wire.Success
	}
}

// Offer implements Recipient.
func (s *Session) Offer(p *Publisher, sub *Subscription, m *message.Message) {
	switch {
	case !p.Jobs.OnTier() || !sub.Wants(m):
	case p.MayOverlap():
		p.merge(s, sub.Delivery(m))
	default:
		p.deliver(s.target(m), sub.Delivery(m))
	}
}

// MayOverlap tells whether a recipient could be offered the message in hand more than once.
func (p *Publisher) MayOverlap() bool { return len(p.matches) > 1 }

// merge gives a session whose subscriptions overlap one copy, which serves them all.
func (p *Publisher) merge(s *Session, d message.Delivery) {
	if other, ok := p.merged[s]; ok {
		d.QoS, d.Retain = max(d.QoS, other.QoS), d.Retain || other.Retain
		switch {
		case other.Via == nil:
		case d.Via == nil:
			d.Via = other.Via
		case len(other.Via.IDs) == 1: // it is a subscription's, and must not change
			d.Via = &message.Via{IDs: slices.Concat(other.Via.IDs, d.Via.IDs)}
		default:
			other.Via.IDs = append(other.Via.IDs, d.Via.IDs...)
			d.Via = other.Via
		}
	}
	if p.merged == nil {
		p.merged = map[*Session]message.Delivery{}
	}
	p.merged[s] = d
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
	store.Lock()
	defer store.Unlock()
	if p.Stage != nil && !p.Stage.Retains(m) || !p.roomToRetain(m) {
		return
	}
	old, known := store.Get(m.Topic)
	removes := known && len(old.Payload) > 0 && !old.Expired(time.Now())
	if (len(m.Payload) > 0 || removes) && p.Jobs.OnTier() {
		p.router.index.each(m.Topic, func(sub *Subscription) {
			if d := sub.Delivery(m); sub.Since.After(m.Received) && sub.Session() != nil && !sub.NoRetained && sub.Wants(m) {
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
