package router

import (
	"hash/maphash"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/topic"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/stats"
)

// An outbox drops the state messages that are overtaken in it. They can also be overtaken before they are
// routed: in another node's lanes, or while their publisher is held. Their time of arrival tells which.

// lastState is the latest time of arrival of a state message, here or at another node, in Unix nanoseconds.
var lastState atomic.Int64

// orderState makes a state message's time later than that of all before it, as the messages of one read share theirs.
func orderState(m *message.Message) {
	for arrived := m.Received.UnixNano(); m.State && !m.Received.IsZero(); {
		last := lastState.Load()
		if next := max(arrived, last+1); lastState.CompareAndSwap(last, next) {
			m.Received = m.Received.Add(time.Duration(next - arrived))
			return
		}
	}
}

// NewestState returns the latest time of arrival of a state message that this broker knows of, in Unix nanoseconds.
func NewestState() int64 { return lastState.Load() }

// ObserveState ensures that later messages count as newer than one that was timed by another clock.
func ObserveState(m *message.Message) {
	for last := lastState.Load(); m.State && last < m.Received.UnixNano(); last = lastState.Load() {
		lastState.CompareAndSwap(last, m.Received.UnixNano())
	}
}

// A stateTable remembers about the last stateStripes*stripeTopics topics, and at most twice as many.
const stateStripes, stripeTopics = 64, 2048

var stateSeed = maphash.MakeSeed()

// stateTable holds the newest state message that was routed on each topic.
type stateTable [stateStripes]stateStripe

// stateStripe is never locked during a fan-out, as a replay waits for it with the retained store locked.
type stateStripe struct {
	sync.Mutex
	recent, older map[uint64]routedState // by the hash of a topic
}

// routedState holds when a message arrived and when its fan-out ended, in Unix nanoseconds.
type routedState struct{ received, routed int64 }

// reached tells whether a subscription was there for the message. The zero value reached none.
func (r routedState) reached(sub *Subscription) bool {
	return r.routed != 0 && (sub.Since.IsZero() || sub.Since.UnixNano() <= r.routed)
}

// lock returns a message's locked stripe, its key there, and its topic's newest message if that is newer.
func (t *stateTable) lock(m *message.Message) (stripe *stateStripe, key uint64, newer routedState) {
	key = maphash.String(stateSeed, m.Topic)
	stripe = &t[key%stateStripes]
	stripe.Lock()
	newest, ok := stripe.recent[key]
	if !ok {
		newest = stripe.older[key]
	}
	if newest.received > m.Received.UnixNano() {
		newer = newest
	}
	return stripe, key, newer
}

func (t *stateTable) newerThan(m *message.Message) (newer routedState) {
	if m.State {
		var stripe *stateStripe
		stripe, _, newer = t.lock(m)
		stripe.Unlock()
	}
	return newer
}

// note makes a message its topic's newest, unless there is a newer one.
func (t *stateTable) note(m *message.Message, routed int64) (newest bool) {
	stripe, key, newer := t.lock(m)
	defer stripe.Unlock()
	if newer.routed != 0 {
		return false
	}
	if stripe.recent == nil || len(stripe.recent) >= stripeTopics {
		stripe.recent, stripe.older = map[uint64]routedState{}, stripe.recent
	}
	stripe.recent[key] = routedState{m.Received.UnixNano(), routed}
	return true
}

// routeState is Route for a state message, whose topic is locked.
func (p *Publisher) routeState(m *message.Message, answerable bool) wire.Code {
	held, ok := p.router.lastRetained(m.Topic)
	if m.Retain && answerable && !p.router.CanRetain(m) { // one that is refused supersedes nothing
		p.router.ledger.Drop(stats.RetainedFull, m.Level, m.Sender)
		return wire.QuotaExceeded
	}
	states := &p.router.states
	// The retained message is known also after a restart.
	if ok && held.State && held.Received.UnixNano() > m.Received.UnixNano() || !states.note(m, math.MaxInt64) {
		return p.supersede(m)
	}
	ObserveState(m)
	defer func() { states.note(m, time.Now().UnixNano()) }()
	if m.Retain {
		return p.routeRetained(m, answerable)
	}
	return p.fanOut(m, p.match(m))
}

func (p *Publisher) supersede(m *message.Message) wire.Code {
	p.Offered, p.Accepted = 0, 0
	p.router.ledger.Drop(stats.Superseded, m.Level, m.Sender)
	return wire.Success
}

// replay queues a retained message, unless it is a state message and a newer one has reached the subscriber.
func (c *Client) replay(subscriber *Session, d message.Delivery, now time.Time) {
	if d.State {
		stripe, _, newer := c.router.states.lock(d.Message)
		defer stripe.Unlock() // a newer one that begins now is queued after this one
		if newer.routed != 0 && subscriber.reachedBy(newer, d.Topic) {
			c.router.ledger.Drop(stats.Superseded, d.Level, subscriber.id)
			return
		}
	}
	c.session.queue.PushRetained(d, now, &c.Wakes)
}

// reachedBy does without the index, whose lock can wait for a fan-out. Only the session's client may call it.
func (s *Session) reachedBy(newer routedState, name string) bool {
	for _, sub := range s.subscriptions {
		if !sub.shared() && newer.reached(sub) && topic.Matches(sub.pattern, name) {
			return true
		}
	}
	return false
}

// withoutSuperseded drops those of a session's late deliveries of which a newer state message has reached it.
func (r *Router) withoutSuperseded(s *Session, deliveries []message.Delivery) (current []message.Delivery) {
	for _, d := range deliveries {
		superseded := false
		if newer := r.states.newerThan(d.Message); newer.routed != 0 {
			r.index.each(d.Topic, func(sub *Subscription) { superseded = superseded || sub.session == s && newer.reached(sub) })
		}
		if superseded {
			r.ledger.Drop(stats.Superseded, d.Level, s.id)
		} else {
			current = append(current, d)
		}
	}
	return current
}
