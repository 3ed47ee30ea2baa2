package router

import (
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
)

// MustWait tells whether a message is lossless, and one of its sessions has no room for it.
// If not, Publish must follow.
func (c *Client) MustWait(m *message.Message, id uint16) bool {
	if !m.Lossless || c.Awaited || m.Expired(time.Now()) || !c.wouldRoute(m, id) {
		return false
	}
	_ = c.Jobs.Steer(m) // Publish reports the error
	defer c.Jobs.Finish()
	c.Awaited = m.QoS == 0 || c.router.log == nil || c.router.log.HasRoom(m)
	c.router.index.each(m.Topic, func(sub *Subscription) {
		c.Awaited = c.Awaited && sub.to.HasRoom(&c.Publisher, sub, m)
	})
	return !c.Awaited
}

// wouldRoute tells whether Publish would take a message for a new one that the client may send.
func (c *Client) wouldRoute(m *message.Message, id uint16) bool {
	return (m.QoS < 2 || !c.Unreleased(id)) && !c.router.Vet(m).Failed() && c.session.access.Load().MayWrite(m.Topic)
}

// HasRoom implements Recipient.
func (s *Session) HasRoom(p *Publisher, sub *Subscription, m *message.Message) bool {
	return !p.Jobs.OnTier() || !s.meets(p.Jobs.Only) || !sub.Wants(m) || p.logged(sub, m) || s.target(m).queue.HasRoom(sub.Delivery(m), time.Now())
}

func (g groupRecipient) HasRoom(p *Publisher, _ *Subscription, m *message.Message) bool {
	return p.Jobs.HasRoom(g.Group, m)
}

// FullFilters returns the filters by which a message reaches a session on this broker that has no room for it.
func (p *Publisher) FullFilters(m *message.Message) (full map[string]bool) {
	_ = p.Jobs.Steer(m) // another broker has judged it
	defer p.Jobs.Finish()
	p.router.index.each(m.Topic, func(sub *Subscription) {
		to, shared := sub.to.(groupRecipient)
		if shared && !p.Jobs.HasRoomHere(to.Group, m) || sub.Session() != nil && !sub.to.HasRoom(p, sub, m) {
			if full == nil {
				full = map[string]bool{}
			}
			full[sub.Filter] = true
		}
	})
	return full
}

// Overdrawn tells whether a level is so far past its part of the memory or the disk that
// lossless messages from other brokers must obey the budgets.
func (r *Router) Overdrawn(level int) bool {
	return r.pool.Overdrawn(level) || r.disk != nil && r.disk.Overdrawn(level)
}
