package router

import (
	"strings"

	"github.com/priomq/priomq/internal/group"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/stats"
)

const reportPrefix = OwnPrefix + "report/"

// groupRecipient gives each message to one member of a shared subscription.
type groupRecipient struct{ *group.Group }

func (g groupRecipient) Offer(p *Publisher, _ *Subscription, m *message.Message) {
	p.Jobs.Deal(g.Group, m)
}

// Groups returns the shared subscriptions.
func (r *Router) Groups() *group.Table { return r.groups }

// The caller of join and leave holds the index's locks.

func (r *Router) join(sub *Subscription) {
	sub.Membership = r.groups.Join(sub.session.worker, sub.Filter, sub.QoS, sub)
	if g := sub.Membership.Group; r.index.groups[g] == nil {
		r.index.groups[g] = &Subscription{to: groupRecipient{g}, Filter: sub.Filter, pattern: sub.pattern}
		r.index.add(r.index.groups[g])
	}
}

func (r *Router) leave(sub *Subscription) {
	if g := sub.Membership.Group; r.groups.Leave(sub.Membership) {
		r.index.remove(r.index.groups[g])
		delete(r.index.groups, g)
	}
}

// InGroup tells whether the client has a shared subscription.
func (c *Client) InGroup() bool { return c.session.worker.InGroup() }

// TakeJobs fills the client's window with the most urgent jobs that wait for the
// other members of its groups. Its dispatcher should be paused from when the room is made.
func (c *Client) TakeJobs() { c.Jobs.TakeJobs(c.session.worker) }

// steer reads where a client's message asks to go, and makes the reservations that it asks for.
func (c *Client) steer(m *message.Message) error {
	err := c.Jobs.Steer(m)
	if err == nil && c.Jobs.Steering.Key() == "" || c.Jobs.Only.Malformed() {
		return err
	}
	groups := c.router.groupsOf(m)
	if err != nil && len(groups) > 0 { // without a group these properties are the application's own
		return err
	}
	if c.reservesAhead {
		c.Jobs.ReleaseIn(groups, m)
	} else {
		c.Jobs.Reserve(groups, m)
	}
	return nil
}

func (r *Router) groupsOf(m *message.Message) (groups []*group.Group) {
	r.index.each(m.Topic, func(sub *Subscription) {
		if to, ok := sub.to.(groupRecipient); ok {
			groups = append(groups, to.Group)
		}
	})
	return groups
}

// meets tells whether the session may have a message by its ordinary subscriptions.
func (s *Session) meets(only *group.Only) bool { return only == nil || s.meetsConditions(only) }

// A bridge leaves the conditions to the broker at its other end.
func (s *Session) meetsConditions(only *group.Only) bool {
	return strings.HasPrefix(s.id, BridgePrefix) || only.Admits(s.worker)
}

// takeReport applies a message that a client has sent about itself.
func (c *Client) takeReport(m *message.Message) wire.Code {
	if err := c.Jobs.Report(c.session.worker, strings.TrimPrefix(m.Topic, reportPrefix), m); err != nil {
		return c.malformed(m, err)
	}
	return wire.Success
}

func (c *Client) malformed(m *message.Message, cause error) wire.Code {
	c.reason = cause.Error()
	c.router.ledger.Drop(stats.BadSteering, m.Level, m.Sender)
	return wire.NotUnderstood
}

// Reason explains the last code that was wire.NotUnderstood.
func (c *Client) Reason() string { return c.reason }
