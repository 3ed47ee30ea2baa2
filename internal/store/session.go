package store

import (
	"sync/atomic"
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/stats"
)

// Header is what is stored of a session beside its subscriptions and messages.
type Header struct {
	ID, User  string
	Grant     string // an auth.Grant
	Expiry    uint32
	Left      time.Time // zero while the client is connected
	Will      *message.Message
	WillDelay uint32
}

// Subscription is a stored subscription.
type Subscription struct {
	Filter            string
	QoS               byte
	NoLocal           bool
	RetainAsPublished bool
	ID                uint32
}

// Session records the changes of one session. It is a control.Journal.
type Session struct {
	store  *Store
	number uint64
	held   []atomic.Int64         // bytes, by level
	flying map[uint64]struct{}    // the orders that were restored as flights; never changes
	added  atomic.Pointer[Commit] // of the newest entry
	lost   func(level int, orders []uint64)
	marks  map[string]message.Mark // as restored, until the outbox takes them
}

// NewSession returns a session, which is stored from its first Save.
func (s *Store) NewSession() *Session {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.lastSession++
	return s.session(s.lastSession)
}

func (s *Store) session(number uint64) *Session {
	return &Session{store: s, number: number, held: make([]atomic.Int64, len(s.options.Levels))}
}

// Save records the header.
func (s *Session) Save(h Header) {
	s.store.noteState(string(partKey(s.number, partHeader)), s.store.levels.encodeHeader(h))
}

func (t *levelTable) encodeHeader(h Header) []byte {
	b := appendTime(appendNumbers(appendBytes(appendBytes(nil, h.ID), h.User), uint64(h.Expiry)), h.Left)
	if h.Grant != "" {
		b = appendBytes(appendNumbers(b, grantMark), h.Grant)
	}
	if h.Will != nil {
		b = t.appendMessage(appendNumbers(b, uint64(h.WillDelay)), h.Will)
	}
	return b
}

func (t *levelTable) readHeader(r *reader) Header {
	h := readHeaderBeforeWill(r)
	if len(r.rest) > 0 {
		h.WillDelay, h.Will = uint32(r.number()), t.readMessage(r)
	}
	return h
}

// grantMark is no will's delay. Since format 2 it and a grant may come before the will.
const grantMark = 1 << 32

func readHeaderBeforeWill(r *reader) Header {
	h := Header{ID: r.text(), User: r.text(), Expiry: uint32(r.number()), Left: r.time()}
	if ahead := *r; ahead.number() == grantMark {
		h.Grant = ahead.text()
		*r = ahead
	}
	return h
}

// hasGrant tells whether a record is a header that format 1 cannot hold.
func hasGrant(key, sealed []byte) bool {
	if len(key) != sessionPrefixSize+1 || !isHeader(key) {
		return false
	}
	r := unseal(key, sealed)
	return readHeaderBeforeWill(&r).Grant != ""
}

// Subscribe records a subscription.
func (s *Session) Subscribe(sub Subscription) {
	flags := uint64(sub.QoS) | flag(sub.RetainAsPublished, flagRetain) | flag(sub.NoLocal, flagExtra)
	s.store.noteState(subscriptionKey(s.number, sub.Filter), appendBytes(appendNumbers(nil, flags, uint64(sub.ID)), sub.Filter))
}

func readSubscription(r *reader) Subscription {
	flags := r.number()
	return Subscription{
		QoS: byte(flags & qosMask), RetainAsPublished: flags&flagRetain != 0, NoLocal: flags&flagExtra != 0,
		ID: uint32(r.number()), Filter: r.text(),
	}
}

// Unsubscribe removes a subscription.
func (s *Session) Unsubscribe(filter string) { s.store.note(subscriptionKey(s.number, filter), nil) }

// Receive records an inbound QoS 2 identifier. Call it between Begin and End, with its message.
func (s *Session) Receive(id uint16) {
	s.store.mu.Lock()
	defer s.store.mu.Unlock()
	s.store.touchNow().changes[unreleasedKey(s.number, id)] = change{value: []byte{}, receipt: true}
}

// Release removes an inbound QoS 2 identifier.
func (s *Session) Release(id uint16) { s.store.note(unreleasedKey(s.number, id), nil) }

// End removes the session. Its other records follow over the next commits.
func (s *Session) End() {
	s.store.mu.Lock()
	defer s.store.mu.Unlock()
	b := s.store.touchNow()
	b.changes[string(partKey(s.number, partHeader))] = change{}
	b.ended = append(b.ended, s.number)
}

// Held returns the bytes that the session's messages of a level take.
func (s *Session) Held(level int) int64 { return s.held[level].Load() }

// OnLoss implements control.Journal.
func (s *Session) OnLoss(lost func(level int, orders []uint64)) { s.lost = lost }

// Add implements control.Journal.
func (s *Session) Add(order uint64, d message.Delivery) (refusal stats.Reason, ok bool) {
	store, size := s.store, entrySize(d.Message)
	store.mu.Lock()
	defer store.mu.Unlock()
	switch {
	case store.failing:
		return stats.DiskFailed, false
	case !d.Awaited && !s.fits(d.Level, size):
		return stats.DiskFull, false
	}
	b := store.touchNow()
	expected := int32(size)
	if b.lastAdded == d.Message { // the copies of one message share its bytes
		expected = entryOverhead
	}
	store.expect(int(expected))
	b.mayShare = b.mayShare || b.lastOwner != nil && b.lastOwner != s
	b.lastAdded, b.lastOwner = d.Message, s
	s.added.Store(b.commit)
	b.changes[string(entryKey(s.number, store.levels.number(d.Level), order))] = change{delivery: d, owner: s, expected: expected}
	s.held[d.Level].Add(size)
	return 0, true
}

// Sent implements control.Journal.
func (s *Session) Sent(order uint64, id uint16, released bool) {
	s.store.note(flightKey(s.number, order), appendNumbers(nil, uint64(id), flag(released, 1)))
}

// Remove implements control.Journal.
func (s *Session) Remove(level int, order uint64, sent bool) {
	store := s.store
	store.mu.Lock()
	defer store.mu.Unlock()
	changes := store.touch().changes
	key := entryKey(s.number, store.levels.number(level), order)
	if added := changes[string(key)]; added.delivery.Message != nil { // it need never reach the disk
		s.held[level].Add(-entrySize(added.delivery.Message))
		if !store.pending.mayShare { // or the other copies may have counted on its bytes
			store.expect(-int(added.expected))
		}
		if delete(changes, string(key)); sent {
			delete(changes, flightKey(s.number, order))
		}
		return
	}
	for _, number := range store.levels.numbers[level] {
		changes[string(entryKey(s.number, number, order))] = change{owner: s, level: level}
	}
	if sent {
		changes[flightKey(s.number, order)] = change{}
	}
	if store.pending.frees = true; s.needsRoomBack() {
		store.pending.commit.hurry()
	}
}

// Sync implements control.Journal.
func (s *Session) Sync() { _ = s.store.Latest().Wait() }
