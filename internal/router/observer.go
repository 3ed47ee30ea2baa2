package router

import (
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/stats"
	"github.com/priomq/priomq/internal/store"
)

// Observer is told of what happens away from a client's own goroutine. Its methods
// are called with locks held, so they must neither block nor use the router.
type Observer interface {
	Dropped(client string, d message.Delivery, reason stats.Reason)
	// WillSent is given the will's Publisher.Retention.
	WillSent(client string, will *message.Message, retention int)
	// SessionEnded tells whether it has outlasted its connection by its expiry interval.
	SessionEnded(client, user string, expired bool)
	RetainedExpired(topic string)
}

// Observe sets the one observer.
func (r *Router) Observe(o Observer) {
	r.pool.OnDrop(o.Dropped)
	r.retained.OnExpiry(o.RetainedExpired)
	r.observer.Store(&o)
}

// retention returns the Publisher.Retention of a message that is about to be retained. The store is locked.
func (r *Router) retention(m *message.Message) int {
	if len(m.Payload) > 0 {
		return +1
	}
	if old, ok := r.retained.Get(m.Topic); ok && len(old.Payload) > 0 {
		return -1
	}
	return 0
}

func (r *Router) willSent(id string, m *message.Message, retention int) {
	if o := r.Observer(); o != nil {
		o.WillSent(id, m, retention)
	}
}

func (r *Router) ended(s *Session) {
	if o := r.Observer(); o != nil {
		o.SessionEnded(s.id, s.user, s.expiry > 0 && s.expired())
	}
}

// MayPublish tells whether the access rules let the client write to a topic.
func (c *Client) MayPublish(name string) bool {
	return !ClosedToClients(name) && c.session.access.Load().MayWrite(name)
}

// Discard takes the place of Publish for a message that the caller has decided to drop.
func (c *Client) Discard(level int, reason stats.Reason, awaitsRelease bool, id uint16) *store.Commit {
	c.router.ledger.Levels[level].Received.Add(1)
	c.router.ledger.Drop(reason, level, c.session.id)
	return c.finish(level, awaitsRelease, id)
}

// SetWill replaces the will, just before Leave.
func (c *Client) SetWill(will *Will) {
	if c.onLeave != nil {
		if c.willRevised, c.revisedWill = true, nil; will != nil {
			c.revisedWill = &will.Message
		}
		return
	}
	c.router.mu.Lock()
	defer c.router.mu.Unlock()
	c.session.will = will
}
