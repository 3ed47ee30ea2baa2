package router

import (
	"sync"

	"github.com/priomq/priomq/internal/group"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/store/enqueue"
)

// Publisher routes the messages of one goroutine. Only Wakes.Flush ensures that they are sent.
type Publisher struct {
	enqueue.Batch
	Jobs  group.Balancer
	Stage Stage // or nil
	// Retention is set to +1 when a retained message is stored, and to -1 when one is removed.
	Retention int
	// PublishedQoS is that of the message in hand, if a hop has lowered it.
	PublishedQoS byte

	router  *Router
	stripe  *sync.RWMutex
	matches []*subscriptions
	merged  map[*Session]message.Delivery

	postponed *[]postponed // of the message in hand, or nil
	entry     *Entry       // the same
	keeper    Keeper       // of its session, or nil
	skipsLog  bool
	onlyJobs  bool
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
	m.Scan()
	_ = p.Jobs.Steer(m) // there is nobody to refuse
	p.Jobs.Steering.ReserveNone()
	p.Route(m, false)
	p.commit(0)
	p.Jobs.Finish()
}

// Route retains and delivers a message, and Commit must follow. If the retained store has
// no room, a sender that can be told is refused; any other's message is still delivered.
func (p *Publisher) Route(m *message.Message, answerable bool) wire.Code {
	if p.router.log != nil && m.QoS > 0 && !p.skipsLog {
		return p.routeLogged(m, answerable)
	}
	return p.routeHere(m, answerable)
}

func (p *Publisher) routeHere(m *message.Message, answerable bool) wire.Code {
	if !m.Retain && !m.State {
		return p.fanOut(m, p.match(m))
	}
	defer p.router.retained.LockTopic(m.Topic)()
	if m.State {
		return p.routeState(m, answerable)
	}
	return p.routeRetained(m, answerable)
}

func (p *Publisher) routeRetained(m *message.Message, answerable bool) wire.Code {
	p.router.retained.Lock()
	keep := false
	switch {
	case p.Stage != nil && !p.Stage.Retains(m):
	case p.roomToRetain(m):
		keep = true
	case answerable:
		p.router.retained.Unlock()
		return wire.QuotaExceeded
	default:
		p.router.retained.Delete(m.Topic) // it is out of date
	}
	return p.fanOutRetained(m, keep)
}

// match finds the subscriptions that match a message, and returns the index's lock that fanOut releases.
func (p *Publisher) match(m *message.Message) (lock *sync.RWMutex) {
	p.matches, lock = p.router.index.match(m.Topic, p.stripe, p.matches)
	if p.Wide = lock != p.stripe; p.Wide && m.Level > 0 && p.Wakes.Urgent() {
		p.Wakes.Flush() // an earlier alarm must not wait for this
	}
	return lock
}

// fanOut offers a message to each of its matches.
func (p *Publisher) fanOut(m *message.Message, lock *sync.RWMutex) wire.Code {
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
			if d.QoS != LoggedQoS {
				p.deliver(s.target(m), d)
			}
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
	case !p.Jobs.OnTier() || !s.meets(p.Jobs.Only) || !sub.Wants(m):
	case p.logged(sub, m):
		if p.MayOverlap() { // that copy serves its subscriptions at QoS 0 too
			p.merge(s, message.Delivery{Message: m, QoS: LoggedQoS})
		}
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
	if p.merged == nil {
		p.merged = map[*Session]message.Delivery{}
	}
	p.merged[s] = d.Merge(p.merged[s])
}
