package machine

import (
	"slices"

	"github.com/priomq/priomq/internal/group"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/stats"
	"github.com/priomq/priomq/internal/store"
)

// OrderStep lies between the orders of two published messages. The orders in
// between are for what a session's own node adds, before the log has brought it.
const OrderStep = 1 << 18

// Offered is the order of an Entry that is not queued, as only its node can tell whether the session qualifies.
const Offered = 0

func (p *Publish) apply(m *Machine) {
	if p.Express != 0 {
		m.changeNode(m.batch.Node, func(n *Node) { n.Express = max(n.Express, p.Express) })
	}
	if m.outcome.Stale = !m.senderIsUp(); m.outcome.Stale {
		return
	}
	var from *Session
	if p.Epoch != 0 {
		if from = m.heldBy(p.Epoch); from == nil {
			return
		}
		if _, repeated := from.unreleased[p.PacketID]; repeated {
			return
		}
	}
	if !p.OnlyJobs {
		m.fanOut(p)
	}
	m.deal(p)
	if refused := m.outcome.Offered > 0 && m.outcome.Accepted == 0; from != nil && p.PacketID != 0 && (!refused || !p.Answerable) {
		put(&from.unreleased, p.PacketID, struct{}{})
		from.stored.Receive(p.PacketID)
	}
}

func (m *Machine) publishWill(s *Session, will message.Message) {
	if s.holder.WillDenied {
		m.outcome.Denied = append(m.outcome.Denied, &will)
		return
	}
	will.Received, will.Lossless = m.batch.arrival(&will), false
	m.outcome.Wills = append(m.outcome.Wills, &will)
	if will.QoS > 0 {
		m.fanOut(&Publish{Message: &will})
	}
}

func (m *Machine) fanOut(p *Publish) {
	msg, before := p.Message, m.queued.Load()
	msg.Level = m.level(msg.Level)
	m.progress.order += OrderStep
	conditional := group.OnlyOf(msg) != nil
	m.match(msg, func(s *Session, d message.Delivery) bool {
		if _, denied := slices.BinarySearch(p.Denied, s.header.ID); denied {
			return true
		}
		if conditional {
			d.Awaited = p.Awaited
			m.outcome.Entries = append(m.outcome.Entries, Entry{s.holder, Offered, d})
			return true
		}
		if m.outcome.Offered++; !p.Awaited && !s.fits(msg, before, m.batch.Limits) {
			m.drop(stats.DiskFull, msg.Level, 1, s)
			return true
		}
		m.outcome.Accepted++
		if m.add(s, m.progress.order, d); s.holder.Node != "" {
			m.outcome.Entries = append(m.outcome.Entries, Entry{s.holder, m.progress.order, d})
		}
		return true
	})
}

// level keeps an entry from before a change of the levels within them.
func (m *Machine) level(level int) int { return min(max(level, 0), m.levels-1) }

// fits tells whether a message is within its level's share of both limits, given what all sessions hold.
func (s *Session) fits(msg *message.Message, total int64, limits Limits) bool {
	var own int64
	for level := range s.queues {
		own += s.queues[level].bytes.Load()
	}
	size, levels := store.EntrySize(msg), len(s.queues)
	return own+size <= message.Ceiling(limits.Session, msg.Level, levels) &&
		total+size <= message.Limit(message.Ceiling(limits.Total, msg.Level, levels), s.queues[msg.Level].bytes.Load())
}

func (m *Machine) add(s *Session, order uint64, d message.Delivery) {
	d.Awaited = true // the file's size differs between nodes, and must decide nothing
	s.stored.Add(order, d)
	m.book(s, d.Level, 1, store.EntrySize(d.Message))
}

func (m *Machine) book(s *Session, level int, count, bytes int64) {
	s.queues[level].count.Add(count)
	s.queues[level].bytes.Add(bytes)
	m.queued.Add(bytes)
}

func (r *Release) apply(m *Machine) {
	if s := m.heldBy(r.Epoch); s != nil {
		delete(s.unreleased, r.PacketID)
		s.stored.Release(r.PacketID)
	}
}

func (a *Add) apply(m *Machine) {
	if s := m.heldBy(a.Epoch); s != nil {
		a.Delivery.Level, m.progress.order = m.level(a.Delivery.Level), max(m.progress.order, a.Order)
		m.add(s, a.Order, a.Delivery)
	} else {
		m.outcome.Drops = append(m.outcome.Drops, Drop{Reason: stats.SessionEnded, Level: m.level(a.Delivery.Level), Count: 1})
	}
}

func (p *Progress) apply(m *Machine) {
	s := m.heldBy(p.Epoch)
	if s == nil {
		return
	}
	for _, sent := range p.Sent {
		put(&s.flights, sent.Order, sent.Flight)
		s.stored.Sent(sent.Order, sent.PacketID, sent.Released)
	}
	for _, r := range p.Removed {
		m.remove(s, m.level(r.Level), r.Order, r.Size)
	}
}

func (m *Machine) remove(s *Session, level int, order uint64, size int64) {
	_, sent := s.flights[order]
	delete(s.flights, order)
	delete(s.tries, order)
	s.stored.Remove(level, order, sent)
	m.book(s, level, -1, -size)
}
