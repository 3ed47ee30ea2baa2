package router

import (
	"bytes"
	"strings"
	"time"

	"github.com/priomq/priomq/internal/auth"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/stats"
	"github.com/priomq/priomq/internal/store"
)

// Will is a message to publish once a connection is lost.
type Will struct {
	Message message.Message // a session's was received at its CONNECT
	Delay   uint32          // seconds
}

func (w *Will) givenAt(connected time.Time) *Will {
	if w == nil {
		return nil
	}
	given := *w
	given.Message.Received = connected
	return &given
}

// keepWill stores the retained will of a session that is not stored itself, as a session that has
// expired by the next start. The CONNACK does not wait: whatever the client retains is committed no sooner.
func (r *Router) keepWill(s *Session) {
	if r.disk == nil || s.stored != nil || s.will == nil || !s.will.Message.Retain || !r.disk.HasRoomForState(s.will.cost()) {
		return
	}
	s.storedWill = r.disk.NewSession()
	s.storedWill.Save(store.Header{ID: s.id, User: s.user, Grant: string(s.grant), Will: &s.will.Message})
}

// JudgeWill returns a stored will at the level that it may have now, and tells whether
// a session with some access may send it. It returns the same message if nothing changes.
func (p *Policy) JudgeWill(h *store.Header, access *auth.Access) (will *message.Message, allowed bool) {
	judged := *h.Will
	if judged.Level = max(judged.Level, p.Ceiling(h.User, auth.Grant(h.Grant).MaxLevel())); p.Classifier != nil {
		stamp(&judged, p.Classifier)
	}
	if will = h.Will; judged.Level != will.Level || !bytes.Equal(judged.Properties, will.Properties) {
		will = &judged
	}
	return will, access.MayWrite(will.Topic) && !strings.HasPrefix(will.Topic, reportPrefix)
}

// DenyWill counts a will that may not be sent. A report is not lost: it is never forwarded, and its client has gone.
func (r *Router) DenyWill(will *message.Message) {
	if r.ledger.Levels[will.Level].Received.Add(1); !strings.HasPrefix(will.Topic, reportPrefix) {
		r.ledger.Drop(stats.Denied, will.Level, will.Sender)
	}
}

func (r *Router) publishWill(s *Session) {
	will, allowed := r.Policy().JudgeWill(&store.Header{User: s.user, Grant: string(s.grant), Will: &s.will.Message}, s.access.Load())
	m := arriving(*will)
	switch m.Sender, s.will = s.id, nil; {
	case !allowed:
		r.DenyWill(m)
	case !r.backdate(m, r.heldWills[s.id].asOf):
		r.ledger.Levels[m.Level].Received.Add(1)
		r.ledger.Drop(stats.Superseded, m.Level, s.id)
	default:
		r.own.AnnounceWill(m)
	}
}

// arriving returns a will as a message that has just come.
func arriving(will message.Message) *message.Message {
	will.Received, will.Lossless = time.Now(), false // nobody can be held back
	orderState(&will)
	return &will
}

// AnnounceWill publishes a will that a Directory has held and judged.
func (r *Router) AnnounceWill(will message.Message) {
	r.mu.Lock()
	defer r.unlock()
	r.own.AnnounceWill(arriving(will))
}

// AnnounceWill is Announce for a will that has been judged, and given its time.
func (p *Publisher) AnnounceWill(will *message.Message) {
	p.router.ledger.Levels[will.Level].Received.Add(1)
	p.Retention = 0
	p.Announce(will)
	p.router.willSent(will.Sender, will, p.Retention)
}

// While a node was down its clients may have connected to others. So it holds the wills
// that it finds in its store, of persistent and of clean sessions, until it has heard from those.

// heldWill is the will of a session that does not age meanwhile.
type heldWill struct {
	session *Session
	// asOf dates a retained one: just after all that this node knew of its client and its
	// topic, so that whatever has been retained elsewhere since wins. Else it is zero.
	asOf time.Time
}

// HoldWills makes the stored wills wait for ReleaseWills, or for a CONNECT here with their id. It must precede Restore.
func (r *Router) HoldWills() { r.heldWills = map[string]heldWill{} }

func (r *Router) holdWill(s *Session) {
	held := heldWill{session: s}
	if m := &s.will.Message; m.Retain && !m.Received.IsZero() { // the last release stored no time
		held.asOf = m.Received
		if old, ok := r.lastRetained(m.Topic); ok && !old.Received.Before(held.asOf) {
			held.asOf = old.Received.Add(time.Nanosecond)
		}
	}
	if r.heldWills[s.id] = held; s.expired() {
		delete(r.sessions, s.id) // nobody may resume it, but the store keeps it for the will's sake
	}
}

// WithdrawWill cancels a held will, if its user connected with its id elsewhere after giving it.
func (t Table) WithdrawWill(id, user string, grant auth.Grant, connected time.Time) {
	if s := t.router.heldWills[id].session; s != nil && s.user == user && t.Allows(s, user, grant) && connected.After(s.will.Message.Received) {
		s.will = nil
		s.save()
		t.router.releaseWill(id)
	}
}

// ReleaseWills sends the held wills that are due. The others wait for their delay.
func (r *Router) ReleaseWills() {
	r.mu.Lock()
	defer r.unlock()
	for id := range r.heldWills {
		r.releaseWill(id)
	}
}

func (r *Router) releaseWill(id string) {
	if held, ok := r.heldWills[id]; ok && !r.closed {
		r.age(held.session)
		delete(r.heldWills, id)
	}
}

// backdate gives a held will its time, unless that is zero. If its topic has a later message it is
// not retained. If that is its own client's, which has therefore been back, it is not to be sent at all.
func (r *Router) backdate(m *message.Message, asOf time.Time) (send bool) {
	if asOf.IsZero() {
		return true
	}
	if last, ok := r.lastRetained(m.Topic); ok && !last.Received.Before(asOf) {
		m.Retain = false
		return last.Sender != m.Sender
	}
	if m.Expires {
		m.Expiry = uint32(min(int64(m.Expiry)+max(int64(m.Received.Sub(asOf)/time.Second), 0), Forever))
	}
	m.Received = asOf
	return true
}

func (r *Router) lastRetained(topic string) (*message.Message, bool) {
	r.retained.Lock()
	defer r.retained.Unlock()
	return r.retained.Get(topic)
}
