package machine

import (
	"slices"
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
)

// Reservation ties a session to a key. It is replaced, never changed. One that
// has lapsed stays until its session's next, so that no command is needed to end it.
type Reservation struct {
	Key   string
	Share string // the group in which it was made; it holds in all of the session's
	Until time.Time
}

// Holds tells whether there is one, and it has not lapsed.
func (r *Reservation) Holds(now time.Time) bool { return r != nil && now.Before(r.Until) }

// Reserve gives a connected member to a key. It is stale if another key has that member.
type Reserve struct {
	Key, Share, Member string
	// Replaces is the member that the node has seen the key hold in the group, if any.
	// Beside any other the command is stale, so two nodes that ask for one key get one member.
	Replaces string
	Term     time.Duration
}

// Renew prolongs a reservation. It never brings back one that was freed meanwhile.
type Renew struct {
	Key, Member string
	Term        time.Duration
}

// Free ends the reservations that a key has made in some groups, and those that it has of some members.
type Free struct {
	Key             string
	Shares, Members []string
}

// Forfeit ends the reservation of an offline session.
type Forfeit struct{ Epoch uint64 }

func (r *Reserve) apply(m *Machine) {
	s, old, now := m.sessions[r.Member], m.reservedIn(r.Share, r.Key), m.batch.Time
	absent := s == nil || s.holder.Node == ""
	taken := !absent && s.holder.Reserved.Holds(now) && s.holder.Reserved.Key != r.Key
	unseen := old != nil && old != s && old.header.ID != r.Replaces && old.holder.Reserved.Holds(now)
	if m.outcome.Stale = absent || taken || unseen; m.outcome.Stale {
		return
	}
	if old != nil && old != s {
		m.reserve(old, nil)
	}
	m.reserve(s, &Reservation{r.Key, r.Share, now.Add(r.Term)})
}

func (r *Renew) apply(m *Machine) {
	s := m.sessions[r.Member]
	if m.outcome.Stale = !slices.Contains(m.reserved[r.Key], s); m.outcome.Stale {
		return
	}
	if until := m.batch.Time.Add(r.Term); until.After(s.holder.Reserved.Until) {
		m.reserve(s, &Reservation{r.Key, s.holder.Reserved.Share, until})
	}
}

func (f *Free) apply(m *Machine) {
	for _, s := range slices.Clone(m.reserved[f.Key]) {
		if slices.Contains(f.Shares, s.holder.Reserved.Share) || slices.Contains(f.Members, s.header.ID) {
			m.reserve(s, nil)
		}
	}
}

func (f *Forfeit) apply(m *Machine) {
	if s := m.offline(f.Epoch); s != nil {
		m.reserve(s, nil)
	}
}

// reserve replaces a session's reservation. Nil ends it.
func (m *Machine) reserve(s *Session, r *Reservation) {
	if holder := s.holder; holder.Reserved != r {
		holder.Reserved = r
		m.save(s, s.header, holder)
	}
}

// reservedIn returns the one session that a key has reserved in a group, or nil.
func (m *Machine) reservedIn(share, key string) *Session {
	for _, s := range m.reserved[key] {
		if s.holder.Reserved.Share == share {
			return s
		}
	}
	return nil
}

// listReserved and unlistReserved need Machine.mu.

func (m *Machine) listReserved(s *Session) {
	if r := s.holder.Reserved; r != nil {
		put(&m.reserved, r.Key, append(m.reserved[r.Key], s))
		m.keys.Store(int64(len(m.reserved)))
	}
}

func (m *Machine) unlistReserved(s *Session) {
	if r := s.holder.Reserved; r != nil {
		if m.reserved[r.Key] = slices.DeleteFunc(m.reserved[r.Key], func(other *Session) bool { return other == s }); len(m.reserved[r.Key]) == 0 {
			delete(m.reserved, r.Key)
		}
		m.keys.Store(int64(len(m.reserved)))
	}
}

// Reservation returns the one that holds a client at a time, or the zero value.
func (m *Machine) Reservation(id string, now time.Time) Reservation {
	if m.keys.Load() == 0 {
		return Reservation{}
	}
	m.mu.RLock()
	defer m.mu.RUnlock()
	if s := m.sessions[id]; s != nil && s.holder.Reserved.Holds(now) {
		return *s.holder.Reserved
	}
	return Reservation{}
}

// ReservedIn returns the id of the member that a key has reserved in a group, or "". That may have lapsed.
func (m *Machine) ReservedIn(share, key string) string {
	m.mu.RLock()
	defer m.mu.RUnlock()
	if s := m.reservedIn(share, key); s != nil {
		return s.header.ID
	}
	return ""
}

// ReservedMember returns a persistent member of a group that a key holds at a time.
func (m *Machine) ReservedMember(share, key string, msg *message.Message, now time.Time) (to Recipient, found bool) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	for _, s := range m.reserved[key] {
		if sub := m.groups.member(share, s.header.ID); sub != nil && s.holder.Persistent && s.holder.Reserved.Holds(now) {
			return sub.recipient(msg), true
		}
	}
	return to, false
}

// ReservedOffline returns the epochs of the offline sessions that have a reservation.
func (m *Machine) ReservedOffline() (epochs []uint64) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	for _, sessions := range m.reserved {
		for _, s := range sessions {
			if s.holder.Node == "" {
				epochs = append(epochs, s.holder.Epoch)
			}
		}
	}
	return epochs
}

func (r *Reservation) code(c *coder) {
	c.text(&r.Key)
	c.text(&r.Share)
	c.time(&r.Until)
}

func (r *Reserve) code(c *coder) {
	c.text(&r.Key)
	c.text(&r.Share)
	c.text(&r.Member)
	c.text(&r.Replaces)
	number(c, &r.Term)
}

func (r *Renew) code(c *coder) {
	c.text(&r.Key)
	c.text(&r.Member)
	number(c, &r.Term)
}

func (f *Free) code(c *coder) {
	c.text(&f.Key)
	list(c, &f.Shares, c.text)
	list(c, &f.Members, c.text)
}

func (f *Forfeit) code(c *coder) { number(c, &f.Epoch) }
