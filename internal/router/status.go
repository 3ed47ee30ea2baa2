package router

import (
	"iter"

	"github.com/priomq/priomq/control"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/store"
)

// Inventory is the sessions as operators see them. A router is one, and so is whatever holds sessions outside it.
type Inventory interface {
	Census() Census
	Sessions() iter.Seq[*SessionStatus]
	Session(id string, status *SessionStatus) bool
	Subscriptions(id string) (all []store.Subscription, found bool)
	Excerpt(id string, level, most int) control.Excerpt
	Remove(id string) (found bool, err error)
}

// Removed ends the connection of a session that an operator removes.
var Removed = &wire.Fault{Code: wire.AdministrativeClose, Reason: "an operator removed the session"}

// Census is a count of what the router holds.
type Census struct {
	Online, MostOnline, Offline, Subscriptions, Retained int
}

// Census counts what the router holds now.
func (r *Router) Census() Census {
	r.mu.Lock()
	defer r.mu.Unlock()
	return Census{r.online, r.mostOnline, r.offline(), int(r.index.count.Load()), r.retained.Len()}
}

// SessionStatus is a session at one moment.
type SessionStatus struct {
	control.Status
	ID, User string
	Remote   string  // the client's address; empty while it is offline
	Stored   []int64 // bytes on disk, by level; empty unless the session is stored

	Subscriptions int
}

// Sessions yields every session, in no order. What it yields is valid until the next one.
func (r *Router) Sessions() iter.Seq[*SessionStatus] {
	return func(yield func(*SessionStatus) bool) {
		var all []*Session
		r.mu.Lock()
		for _, s := range r.sessions {
			r.mu.Unlock() // sessions may come and go meanwhile
			all = append(all, s)
			r.mu.Lock()
		}
		r.mu.Unlock()
		var status SessionStatus
		for _, s := range all {
			if r.describe(s, &status) && !yield(&status) {
				return
			}
		}
	}
}

// describe fills in a status, and tells whether the session still exists.
func (r *Router) describe(s *Session, status *SessionStatus) bool {
	s.queue.Status(&status.Status)
	status.Stored, status.Subscriptions = status.Stored[:0], r.countSubscriptions(s)
	for level := 0; s.stored != nil && level < len(status.Levels); level++ {
		status.Stored = append(status.Stored, s.stored.Held(level))
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if status.ID, status.User, status.Remote = s.id, s.user, ""; s.client != nil {
		status.Remote = s.client.remote
	}
	return r.sessions[s.id] == s
}

// Disconnect ends a client's connection, and tells whether it had one. Its session lasts as usual.
func (r *Router) Disconnect(id string) bool {
	r.mu.Lock()
	var client *Client
	if s := r.sessions[id]; s != nil {
		client = s.client
	}
	r.mu.Unlock()
	if client != nil {
		client.kick(&wire.Fault{Code: wire.AdministrativeClose, Reason: "an operator closed the connection"})
	}
	return client != nil
}

// Session fills in the status of one session, and tells whether there is one.
func (r *Router) Session(id string, status *SessionStatus) bool {
	s := r.find(id)
	if s != nil {
		r.describe(s, status)
	}
	return s != nil
}

// Remove ends a session, and its connection if it has one, and tells whether there was one.
// When it returns, that is on disk, unless the disk has failed.
func (r *Router) Remove(id string) (found bool, err error) {
	table := r.Lock()
	s := table.Get(id)
	if s == nil {
		table.Unlock()
		return false, nil
	}
	client := s.client
	table.End(s)
	if table.Unlock(); client != nil {
		client.kick(Removed)
		<-client.left
	}
	if s.stored == nil {
		return true, nil
	}
	return true, r.Sync()
}
