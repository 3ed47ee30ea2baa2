package machine

import (
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/store"
)

// Revise brings a session, connected or not, in line with what a hook or a changed config says.
type Revise struct {
	Epoch uint64
	// Will, unless nil, replaces one that has not been sent.
	Will *message.Message
	// WillDenied keeps the will from being sent, unless a later Revise allows it again.
	WillDenied bool
	// Expiry, unless 0, is the most that the session may have.
	Expiry uint32
}

func (r *Revise) apply(m *Machine) {
	s := m.epochs[r.Epoch]
	if m.outcome.Stale = s == nil; s == nil {
		return
	}
	header, holder := s.header, s.holder
	if holder.WillDenied = r.WillDenied; r.Will != nil && header.Will != nil {
		header.Will = r.Will
	}
	if r.Expiry != 0 {
		header.Expiry = min(header.Expiry, r.Expiry)
	}
	m.save(s, header, holder)
	m.noteDue(s)
}

// Header returns the header and the holder of the session with a client id, or zero values.
func (m *Machine) Header(id string) (header store.Header, holder Holder) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	if s := m.sessions[id]; s != nil {
		return s.header, s.holder
	}
	return header, holder
}

func (r *Revise) code(c *coder) {
	number(c, &r.Epoch)
	number(c, &r.Expiry)
	hasWill := r.Will != nil
	if c.flags(&r.WillDenied, &hasWill); hasWill {
		c.message(&r.Will)
	}
}
