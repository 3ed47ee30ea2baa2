package machine

import (
	"maps"
	"slices"
	"time"

	"github.com/priomq/priomq/internal/group"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/topic"
	"github.com/priomq/priomq/internal/store"
)

// Index returns that of the last batch that was applied.
func (m *Machine) Index() uint64 {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.progress.index
}

// Node returns one node's latest run.
func (m *Machine) Node(name string) (n Node, known bool) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	if i, found := m.findNode(name); found {
		return m.progress.nodes[i], true
	}
	return n, false
}

// Nodes returns the latest run of each node, by name.
func (m *Machine) Nodes() []Node {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return slices.Clone(m.progress.nodes)
}

// Totals sums up the sessions.
type Totals struct {
	Sessions, Offline int
	Queued, Memory    int64 // bytes
}

// Totals returns those of the whole cluster.
func (m *Machine) Totals() Totals {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return Totals{len(m.sessions), len(m.sessions) - m.connected, m.queued.Load(), m.held.Load()}
}

// Description is a session at one moment.
type Description struct {
	store.Header
	Holder
	Subscriptions []store.Subscription
	Queued        []int // messages, by level
}

// Describe returns the session with a client id, or a zero Description.
func (m *Machine) Describe(id string) (d Description) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	if s := m.sessions[id]; s != nil {
		d = s.describe()
	}
	return d
}

func (s *Session) describe() Description {
	d := Description{Header: s.header, Holder: s.holder}
	for _, sub := range s.subscriptions {
		d.Subscriptions = append(d.Subscriptions, sub.Subscription)
	}
	for level := range s.queues {
		d.Queued = append(d.Queued, int(s.queues[level].count.Load()))
	}
	return d
}

// HasGrants tells whether any session's login has given it rights of its own.
func (m *Machine) HasGrants() bool { return m.grants.Load() > 0 }

// Knows tells whether a connection is the last that its session has had.
func (m *Machine) Knows(epoch uint64) bool {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.epochs[epoch] != nil
}

// IDs returns the client ids of all sessions, in no order.
func (m *Machine) IDs() []string {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return slices.AppendSeq(make([]string, 0, len(m.sessions)), maps.Keys(m.sessions))
}

// Resumption is all that a connection needs to go on with a session.
type Resumption struct {
	Description
	Unreleased []uint16
	Flights    map[uint64]Flight // by order
	Marks      map[string]message.Mark
	LastOrder  uint64
	// Queue reads the deliveries, flights included.
	Queue *store.Session
}

// Resume returns the session of a Connect's outcome. Call it before the next command.
func (m *Machine) Resume(s *Session) Resumption {
	return Resumption{s.describe(), slices.Collect(maps.Keys(s.unreleased)), maps.Clone(s.flights), maps.Clone(s.marks), m.progress.order, s.stored}
}

// Recipient is a session that gets a message at QoS 1 or 2.
type Recipient struct {
	*Session
	Holder
	Header   store.Header
	Delivery message.Delivery
	// Changes rises with each of the session's new subscriptions.
	Changes uint64
}

// Wanted tells whether a message has any recipient.
func (m *Machine) Wanted(msg *message.Message) (wanted bool) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	m.match(msg, func(*Session, message.Delivery) bool {
		wanted = true
		return false
	})
	return wanted
}

// Recipients returns a message's, or with a node's name those that are connected there.
func (m *Machine) Recipients(msg *message.Message, node string) (all []Recipient) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	m.match(msg, func(s *Session, d message.Delivery) bool {
		if node == "" || s.holder.Node == node {
			all = append(all, Recipient{s, s.holder, s.header, d, s.changes})
		}
		return true
	})
	return all
}

// HasRoom tells whether a session would take a message now. One that is larger than a whole limit may pass alone.
func (m *Machine) HasRoom(s *Session, msg *message.Message, limits Limits) bool {
	ceiling := func(limit int64) int64 { return message.Ceiling(limit, msg.Level, m.levels) }
	oversized := store.EntrySize(msg) > ceiling(min(limits.Session, limits.Total))
	return s.fits(msg, m.queued.Load(), limits) || oversized && s.queues[msg.Level].count.Load() == 0 && m.queued.Load() <= ceiling(limits.Total)
}

// Due returns the epochs of some offline sessions that need an Expire.
func (m *Machine) Due(now time.Time, most int) (epochs []uint64) {
	m.mu.Lock()
	if m.nextDue.IsZero() || now.Before(m.nextDue) {
		m.mu.Unlock()
		return nil
	}
	m.nextDue = time.Time{}
	m.mu.Unlock()

	var next time.Time
	for some := range slices.Chunk(m.IDs(), 256) {
		m.mu.RLock()
		for _, id := range some {
			s := m.sessions[id]
			if s == nil {
				continue
			}
			due := s.due()
			if next = earlier(next, due); !due.IsZero() && !now.Before(due) && len(epochs) < most {
				epochs = append(epochs, s.holder.Epoch)
			}
		}
		m.mu.RUnlock()
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.nextDue = earlier(m.nextDue, next)
	return epochs
}

// Recipient is Recipients for the session of one connection.
func (m *Machine) Recipient(msg *message.Message, epoch uint64) (r Recipient, wanted bool) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	s := m.epochs[epoch]
	if s == nil || !s.onTier(group.TierOf(msg)) {
		return r, false
	}
	r = Recipient{Session: s, Holder: s.holder, Header: s.header, Changes: s.changes}
	for _, sub := range s.subscriptions {
		if !sub.shared() && sub.wants(msg) && topic.Matches(sub.Filter, msg.Topic) {
			r.Delivery = sub.delivery(msg).Merge(r.Delivery)
		}
	}
	return r, r.Delivery.QoS > 0
}
