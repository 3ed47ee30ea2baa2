package router

import (
	"maps"
	"slices"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/store"
)

// Unreplicated is a client's session in this broker's own store, which is to move into the Log.
// It is offline, and stays so: the Directory must refuse its id until Remove.
type Unreplicated struct {
	// Detach fills these in.
	store.Header
	Subscriptions []store.Subscription
	Unreleased    []uint16
	Flights       []message.Stored
	Queue         *store.Session // reads the other deliveries
	LastOrder     uint64

	router  *Router
	session *Session
}

// Unreplicated returns all such sessions, whose wills and expiry are the Log's from now on. Call it before any client connects.
func (r *Router) Unreplicated() (all []*Unreplicated) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for id, s := range r.sessions {
		if s.stored != nil && !IsOwn(id) {
			s.stopTimer()
			all = append(all, &Unreplicated{Header: store.Header{ID: id}, router: r, session: s})
		}
	}
	return all
}

// Detach has the session take no more messages, and leaves the disk as it is. Router.Sync must come before its queue is read.
func (u *Unreplicated) Detach() {
	r, s := u.router, u.session
	r.mu.Lock()
	defer r.unlock()
	s.worker.Retire()
	for _, sub := range s.subscriptions {
		u.Subscriptions = append(u.Subscriptions, sub.stored())
		r.unsubscribe(sub)
	}
	u.Header, u.Unreleased = s.header(), slices.Collect(maps.Keys(s.unreleased))
	u.Flights, u.Queue, u.LastOrder = s.queue.Flights(), s.stored, s.queue.Mark()
}

// Remove ends a detached session that the Log has, with no will and no drops.
func (u *Unreplicated) Remove() {
	r, s := u.router, u.session
	r.mu.Lock()
	defer r.unlock()
	s.stored.End() // first, so that a kill leaves all of it or nothing
	r.forget(s)
	s.queue.Moved()
	s.queue.Close()
}
