package machine

import "github.com/priomq/priomq/internal/mqtt/message"

// Receive begins an inbound QoS 2 exchange whose message was dropped.
type Receive struct {
	Epoch    uint64
	PacketID uint16
}

// Mark records the newest state message of a topic that a session has been sent. The zero message.Mark removes it.
type Mark struct {
	Epoch uint64
	Key   string
	message.Mark
}

func (r *Receive) apply(m *Machine) {
	if s := m.heldBy(r.Epoch); s != nil {
		put(&s.unreleased, r.PacketID, struct{}{})
		s.stored.Receive(r.PacketID)
	}
}

func (k *Mark) apply(m *Machine) {
	if s := m.heldBy(k.Epoch); s != nil {
		m.mark(s, k.Key, k.Mark)
	}
}

func (m *Machine) mark(s *Session, key string, mark message.Mark) {
	if mark == (message.Mark{}) {
		delete(s.marks, key)
	} else {
		put(&s.marks, key, mark)
	}
	m.progress.order = max(m.progress.order, mark.Order) // an outbox goes on from its highest mark
	_, record := s.stored.Marks()
	record(key, mark)
}

func (r *Receive) code(c *coder) {
	number(c, &r.Epoch)
	number(c, &r.PacketID)
}

func (k *Mark) code(c *coder) {
	number(c, &k.Epoch)
	c.text(&k.Key)
	number(c, &k.Order)
	number(c, &k.Received)
}
