package machine

import "github.com/priomq/priomq/internal/store"

// Backlog is what waits for a session, flights included.
type Backlog struct {
	Holder
	User            string
	Messages, Bytes []int64 // by level
	Subscriptions   int
}

// Backlog fills in that of a persistent session, and tells whether there is one. It reuses the memory of b.
func (m *Machine) Backlog(id string, b *Backlog) bool {
	m.mu.RLock()
	defer m.mu.RUnlock()
	s := m.sessions[id]
	if s == nil || !s.holder.Persistent {
		return false
	}
	*b = Backlog{s.holder, s.header.User, b.Messages[:0], b.Bytes[:0], len(s.subscriptions)}
	for level := range s.queues {
		b.Messages, b.Bytes = append(b.Messages, s.queues[level].count.Load()), append(b.Bytes, s.queues[level].bytes.Load())
	}
	return true
}

// OfflineQueue returns what reads the deliveries of a persistent session that has no connection, or nil.
func (m *Machine) OfflineQueue(id string) *store.Session {
	m.mu.RLock()
	defer m.mu.RUnlock()
	if s := m.sessions[id]; s != nil && s.holder.Persistent && s.holder.Node == "" {
		return s.stored
	}
	return nil
}

// OfflineSubscriptions counts the subscriptions of the sessions that have no connection.
func (m *Machine) OfflineSubscriptions() int {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.offlineSubscriptions
}

// countOffline needs Machine.mu.
func (m *Machine) countOffline(s *Session, subscriptions int) {
	if s.holder.Node == "" {
		m.offlineSubscriptions += subscriptions
	}
}
