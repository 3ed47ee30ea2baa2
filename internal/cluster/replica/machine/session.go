package machine

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/priomq/priomq/internal/auth"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/stats"
	"github.com/priomq/priomq/internal/store"
)

// forever is the session expiry of a session that never expires.
const forever = 1<<32 - 1

// Session is what the cluster knows of one client id. A clean session has only its holder, with any reservation, and its will here.
type Session struct {
	// Tag is the reader's, for what this node alone knows of the session.
	Tag atomic.Value

	stored *store.Session
	queues []queue // by level

	// Guarded by Machine.mu.
	header        store.Header
	holder        Holder
	subscriptions []*subscription
	changes       uint64 // rises with each new subscription
	lastJob       uint64 // while it is offline, no job has a higher order

	// Only the applying goroutine uses these, but JobQueue reads them under Machine.mu while the session is offline.
	unreleased map[uint16]struct{}
	flights    map[uint64]Flight // by order
	tries      map[uint64]uint8  // of jobs, by order; not stored, so no command may depend on it
	marks      map[string]message.Mark
}

// Holder is the last connection of a session.
type Holder struct {
	Epoch      uint64
	Node       string       // empty once it has ended
	Persistent bool         // the session's subscriptions and queue are in the machine
	Tier       string       // of its node, which holds while the session is offline too
	Worker     bool         // the session has been in a group, so it may have jobs
	Moved      uint64       // see Move
	WillDenied bool         // see Revise
	Reserved   *Reservation // or nil
}

// queue sums up the deliveries of one level, flights included.
type queue struct{ count, bytes atomic.Int64 }

// Flight is the state of a delivery that has been sent.
type Flight struct {
	PacketID uint16
	Released bool
}

// About what a session and a subscription take in memory, without their strings.
const (
	sessionCost      = 512
	subscriptionCost = 256
)

// Cost returns about the memory that a session with a header takes, without its subscriptions.
func Cost(h *store.Header) int64 {
	if h.ID == "" {
		return 0
	}
	cost := sessionCost + len(h.ID) + len(h.User) + auth.Grant(h.Grant).Cost()
	if h.Will != nil {
		cost += h.Will.Cost()
	}
	return int64(cost)
}

func (m *Machine) newSession(stored *store.Session) *Session {
	return &Session{stored: stored, queues: make([]queue, m.levels)}
}

func (m *Machine) revive(stored *store.Restored) bool {
	var holder Holder
	if !decode(stored.Annotation, &holder) {
		return false
	}
	s := m.newSession(stored.Session)
	s.marks, _ = stored.Marks()
	m.list(s, stored.Header, holder)
	for _, sub := range stored.Subscriptions {
		m.subscribe(s, sub)
	}
	for _, id := range stored.Unreleased {
		put(&s.unreleased, id, struct{}{})
	}
	for _, flight := range stored.Flights {
		put(&s.flights, flight.Order, Flight{flight.ID, flight.Released})
		m.book(s, flight.Level, 1, 0)
	}
	for level, span := range stored.Waiting {
		m.book(s, level, int64(span.Count), stored.Held(level))
	}
	m.noteDue(s)
	return true
}

// put adds to a map that most sessions never need.
func put[K comparable, V any](to *map[K]V, key K, value V) {
	if *to == nil {
		*to = map[K]V{}
	}
	(*to)[key] = value
}

// list gives a session its header and holder, and its place in the tables.
func (m *Machine) list(s *Session, header store.Header, holder Holder) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.unlist(s)
	m.held.Add(Cost(&header) - Cost(&s.header))
	if s.header, s.holder, s.lastJob = header, holder, m.progress.order; holder.Worker {
		put(&m.groups.workers, s, struct{}{})
	}
	m.countOffline(s, len(s.subscriptions))
	m.listReserved(s)
	if m.sessions[header.ID], m.epochs[holder.Epoch] = s, s; holder.Node != "" {
		m.connected++
	}
	if header.Grant != "" {
		m.grants.Add(1)
	}
}

func (m *Machine) unlist(s *Session) {
	m.countOffline(s, -len(s.subscriptions))
	m.unlistReserved(s)
	if s.holder.Node != "" {
		m.connected--
	}
	if s.header.Grant != "" {
		m.grants.Add(-1)
	}
	delete(m.sessions, s.header.ID)
	delete(m.epochs, s.holder.Epoch)
	delete(m.groups.workers, s)
}

// save is list, on disk too.
func (m *Machine) save(s *Session, header store.Header, holder Holder) {
	m.list(s, header, holder)
	s.stored.Save(header)
	s.stored.Annotate(encode(&holder))
}

// heldBy returns the session of a connection on the batch's node, or else marks the command as stale.
func (m *Machine) heldBy(epoch uint64) *Session { return m.sessionOn(m.batch.Node, epoch) }

// offline is heldBy for a session whose last connection has ended.
func (m *Machine) offline(epoch uint64) *Session { return m.sessionOn("", epoch) }

func (m *Machine) sessionOn(node string, epoch uint64) *Session {
	s := m.epochs[epoch]
	if m.outcome.Stale = s == nil || s.holder.Node != node; m.outcome.Stale {
		return nil
	}
	return s
}

func (c *Connect) apply(m *Machine) {
	s, seen := m.sessions[c.Header.ID], Holder{}
	if s != nil {
		seen = s.holder
	}
	if m.outcome.Stale = s != nil && seen.Epoch != c.Seen || !m.senderIsUp(); m.outcome.Stale {
		return
	}
	if seen.Node != "" {
		// That node has not reported the connection's end, and the client is back: no will.
		m.outcome.Displaced = append(m.outcome.Displaced, seen.Epoch)
		m.disconnect(s, s.header.Expiry, false)
	}
	if s != nil && (c.CleanStart || m.expired(s)) {
		m.end(s)
		s = nil
	}
	if m.outcome.Present = s != nil; s == nil {
		s = m.newSession(m.disk.NewSession())
	}
	m.save(s, c.Header, Holder{
		Epoch: c.Epoch, Node: m.batch.Node, Persistent: m.outcome.Present || c.Header.Expiry > 0, Tier: c.Tier,
		Worker: s.holder.Worker, Reserved: s.holder.Reserved,
	})
	m.outcome.Session = s
}

func (c *Check) apply(m *Machine) {
	if c.Epoch != 0 {
		m.heldBy(c.Epoch)
	}
}

func (l *Leave) apply(m *Machine) {
	if s := m.heldBy(l.Epoch); s != nil {
		if m.disconnect(s, l.Expiry, l.WithWill); !l.KeepsKey {
			m.reserve(s, nil)
		}
		m.age(s)
	}
}

func (m *Machine) disconnect(s *Session, expiry uint32, withWill bool) {
	header, holder := s.header, s.holder
	if header.Expiry, header.Left, holder.Node = expiry, m.batch.Time, ""; !withWill {
		header.Will, header.WillDelay = nil, 0
	}
	m.save(s, header, holder)
}

func (e *Expire) apply(m *Machine) {
	if s := m.offline(e.Epoch); s != nil {
		m.age(s)
	}
}

func (d *Delete) apply(m *Machine) {
	if s := m.offline(d.Epoch); s != nil {
		m.end(s)
	}
}

// passed tells whether a session has been offline for so many seconds. None have always passed, whatever the clocks.
func (m *Machine) passed(s *Session, seconds uint32) bool {
	return seconds == 0 || seconds != forever && !m.batch.Time.Before(s.after(seconds))
}

func (s *Session) after(seconds uint32) time.Time {
	return s.header.Left.Add(time.Duration(seconds) * time.Second)
}

func (m *Machine) expired(s *Session) bool { return m.passed(s, s.header.Expiry) }

// age does what is due for an offline session.
func (m *Machine) age(s *Session) {
	if m.expired(s) {
		m.end(s)
		return
	}
	if header := s.header; header.Will != nil && m.passed(s, header.WillDelay) {
		will := header.Will
		header.Will, header.WillDelay = nil, 0
		m.save(s, header, s.holder)
		m.publishWill(s, *will)
	}
	m.noteDue(s)
}

// due returns when an offline session's will or end is next, or zero for never.
func (s *Session) due() time.Time {
	next := s.header.Expiry
	if s.header.Will != nil {
		next = min(next, s.header.WillDelay)
	}
	if s.holder.Node != "" || next == forever {
		return time.Time{}
	}
	return s.after(next)
}

func (m *Machine) noteDue(s *Session) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.nextDue = earlier(m.nextDue, s.due())
}

// earlier takes zero for never.
func earlier(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

// end removes an offline session, and publishes the will that it still has.
func (m *Machine) end(s *Session) {
	if s.header.Expiry > 0 && m.expired(s) {
		m.outcome.Expired = append(m.outcome.Expired, s.header)
	}
	m.reserve(s, nil)
	had := slices.Clone(s.subscriptions)
	for len(s.subscriptions) > 0 {
		m.unsubscribe(s, len(s.subscriptions)-1)
	}
	if m.retire(s, had) {
		return
	}
	for level := range s.queues {
		count := s.queues[level].count.Load()
		m.drop(stats.SessionEnded, level, int(count), s)
		m.book(s, level, -count, -s.queues[level].bytes.Load())
	}
	m.mu.Lock()
	m.unlist(s)
	m.mu.Unlock()
	m.held.Add(-Cost(&s.header))
	if s.stored.End(); s.header.Will != nil {
		m.publishWill(s, *s.header.Will)
	}
}
