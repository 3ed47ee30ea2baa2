package router

import (
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/priomq/priomq/internal/group"
)

// OwnPrefix begins the ids of the broker's own sessions, such as a bridge's. No
// access rule or limit on sessions applies to them, so no client may use it.
const OwnPrefix = "$priomq/"

// BridgePrefix begins those of bridges.
const BridgePrefix = OwnPrefix + "bridge/"

// keepUnclaimed is how long a backlog outlives the setting that made its session.
const keepUnclaimed = 7 * 24 * 60 * 60

// IsOwn tells whether an id is one of the broker's own.
func IsOwn(id string) bool { return strings.HasPrefix(id, OwnPrefix) }

// Retire deals with the stored sessions, under a prefix, that nothing has claimed
// since the start. They take no more messages. It returns the ids of those that
// hold some, which stay for a week in case their setting comes back.
func (r *Router) Retire(prefix string) (kept []string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for id, s := range r.sessions {
		if s.client != nil || !strings.HasPrefix(id, prefix) {
			continue
		}
		if s.queue.Empty() {
			r.end(s)
			continue
		}
		kept = append(kept, id)
		for _, sub := range s.subscriptions {
			r.dropSubscription(sub)
		}
		if s.expiry == Forever {
			s.expiry, s.left = keepUnclaimed, time.Now()
			s.save()
			r.age(s)
		}
	}
	return kept
}

// Redirect sends what the session's subscriptions match to a recipient, and makes a worker
// the member of their groups. They are then another broker's, and no limit applies to them.
func (c *Client) Redirect(to Recipient, worker *group.Worker) {
	s, filters := c.session, map[string]Options{}
	for filter, sub := range s.subscriptions {
		filters[filter] = sub.Options
	}
	s.recipient, s.worker = to, worker
	c.router.subscribe(s.renew(filters)...)
}

// SetUser changes the user that is stored with the session.
func (c *Client) SetUser(user string) {
	c.router.mu.Lock()
	defer c.router.mu.Unlock()
	c.session.user = user
	c.session.save()
}

// Subscription returns the session's subscription to a filter, or nil.
func (c *Client) Subscription(filter string) *Subscription { return c.session.subscriptions[filter] }

// Filters returns the filters of the session's subscriptions.
func (c *Client) Filters() []string { return slices.Collect(maps.Keys(c.session.subscriptions)) }

// ForgetUnreleased ends every inbound QoS 2 exchange, for a peer that has lost its side of them.
func (c *Client) ForgetUnreleased() {
	for id := range c.session.unreleased {
		c.Release(id)
	}
}
