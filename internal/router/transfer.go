package router

import (
	"iter"
	"maps"
	"slices"
	"time"

	"github.com/priomq/priomq/internal/auth"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/stats"
)

// Table is the sessions, as a Directory sees them while it has them locked.
type Table struct{ router *Router }

// Lock keeps sessions from beginning, ending, or gaining or losing a connection, until Unlock.
func (r *Router) Lock() Table {
	r.mu.Lock()
	return Table{r}
}

// Unlock ends a Lock.
func (t Table) Unlock() { t.router.unlock() }

// Get returns the session with an id, or nil.
func (t Table) Get(id string) *Session { return t.router.sessions[id] }

// All yields every session.
func (t Table) All() iter.Seq[*Session] { return maps.Values(t.router.sessions) }

// Allows tells whether a login may resume a session.
func (t Table) Allows(s *Session, user string, grant auth.Grant) bool {
	policy := t.router.Policy()
	return !policy.Owned || s.user == user && policy.Realms.SameOwner(user, s.grant, grant)
}

// Evict ends a session's connection. It unlocks the table until that has left.
func (t Table) Evict(s *Session) {
	holder := s.client
	t.router.mu.Unlock()
	defer t.router.mu.Lock()
	<-holder.TakeOver()
}

// End ends a session now, or as soon as its connection has left.
func (t Table) End(s *Session) {
	if s.ending = true; s.client == nil {
		t.router.end(s)
	}
}

// Annotate stores a Directory's own bytes with a session, if that is stored. The table must be locked.
func (s *Session) Annotate(annotation []byte) {
	if s.stored != nil {
		s.stored.Annotate(annotation)
	}
}

// Annotation returns those that the store held at the start.
func (s *Session) Annotation() []byte { return []byte(s.annotation) }

// State is a session without the messages that wait for it. Other brokers know its fields by name.
type State struct {
	User          string
	Grant         auth.Grant
	Expiry        uint32
	Subscriptions map[string]Options
	Unreleased    []uint16
	Flights       []message.Stored
}

// Export returns the state of an offline session, which loses its will. Until End or Resume it does not expire.
func (t Table) Export(s *Session) *State {
	s.stopTimer()
	s.will = nil
	delete(t.router.heldWills, s.id)
	s.save()
	state := &State{
		User: s.user, Grant: s.grant, Expiry: s.expiry, Subscriptions: map[string]Options{},
		Unreleased: slices.Collect(maps.Keys(s.unreleased)), Flights: s.queue.Flights(),
	}
	for filter, sub := range s.subscriptions {
		state.Subscriptions[filter] = sub.Options
	}
	return state
}

// Yield makes an exported session forget its QoS exchanges and leave its groups, as its copy has taken them over.
func (t Table) Yield(s *Session) {
	s.queue.ForgetFlights()
	for id := range s.unreleased {
		s.release(id)
	}
	for _, sub := range s.subscriptions {
		if sub.shared() {
			t.router.unsubscribe(sub)
		}
	}
}

// Resume undoes an Export. The subscriptions count as new, since earlier messages may have left.
func (t Table) Resume(s *Session, exported *State) {
	t.router.subscribe(s.renew(exported.Subscriptions)...)
	t.router.age(s)
}

// Import makes a session from a state. Its outbox holds all messages back until its adoption ends.
func (t Table) Import(id string, state *State, tag any) *Session {
	r := t.router
	t.WithdrawWill(id, state.User, state.Grant, time.Now())
	r.releaseWill(id)
	s := r.newSession(id, state.User, state.Grant, state.Expiry)
	s.expiry, s.left = r.Expiry(id, state.Expiry), time.Now()
	s.Tag.Store(tag)
	s.save()
	s.queue.BeginAdoption(state.Flights)
	s.queue.Recheck(s.access.Load().MayRead) // the rules may have changed since the backlog was queued
	for _, id := range state.Unreleased {
		if s.receive(id, nil); s.stored != nil {
			s.stored.Receive(id)
		}
	}
	t.Resume(s, state)
	for _, sub := range s.subscriptions {
		sub.save()
	}
	return s
}

func (s *Session) renew(filters map[string]Options) (subs []*Subscription) {
	now := time.Now()
	for filter, options := range filters {
		if sub, refusal := newSubscription(s, filter, options); refusal == nil {
			sub.Since, subs = now, append(subs, sub)
		}
	}
	return subs
}

// SubscribedAt tells whether a session is known to have been queued a topic at a time.
func (r *Router) SubscribedAt(s *Session, topic string, at time.Time) (yes bool) {
	r.index.each(topic, func(sub *Subscription) {
		yes = yes || sub.session == s && sub.QoS > 0 && !sub.Since.IsZero() && sub.Since.Before(at)
	})
	return yes
}

// Deliver queues for a session those deliveries that it may read, and waits until they are on disk.
func (r *Router) Deliver(s *Session, deliveries []message.Delivery) error {
	p := r.NewPublisher()
	current := r.withoutSuperseded(s, deliveries)
	r.index.wide.RLock() // for AwaitFanOuts
	for _, d := range current {
		if s.access.Load().MayRead(d.Topic) {
			p.Push(s.queue, d, time.Now())
		} else {
			r.ledger.Drop(stats.Denied, d.Level, s.id)
		}
	}
	commit := p.Commit()
	r.index.wide.RUnlock()
	p.Wakes.Flush()
	return commit.Wait()
}
