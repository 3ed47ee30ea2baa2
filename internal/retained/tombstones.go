package retained

import (
	"math"
	"strings"
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
)

// history is what a store keeps so that a copy elsewhere can be compared with it.
type history struct {
	life           uint64 // of a tombstone, in seconds; 0 if none are kept
	changed        func(m *message.Message, sign int)
	removalLife    uint64 // in seconds, of a tombstone that is kept in memory alone, for a removal alone
	tombstones     timeline
	tombstoneBytes int64
}

// Track makes a removal or an expiry leave a tombstone for a time: a message with no
// payload, so that a copy that missed it cannot bring the old one back. Changed is told of
// each message that comes (+1) or goes (-1), but for the broker's own. Call it before Restore.
func (s *Store) Track(life time.Duration, changed func(m *message.Message, sign int)) {
	s.history.life, s.history.changed = uint64(life/time.Second), changed
}

// KeepRemovals makes a removal leave a tombstone in memory for a time, unless Track keeps one.
func (s *Store) KeepRemovals(life time.Duration) {
	s.Lock()
	defer s.Unlock()
	s.history.removalLife = uint64(life / time.Second)
}

func (h *history) tracks(m *message.Message) bool { return h.life > 0 && m.Sender != "" }

func (h *history) book(m *message.Message, sign int) {
	if len(m.Payload) == 0 {
		h.tombstoneBytes += int64(sign * m.Cost())
	}
	if h.tracks(m) {
		h.changed(m, sign)
	}
}

// remove acts on a message that removes its topic's, or has expired.
func (s *Store) remove(m *message.Message) {
	if s.expired != nil && len(m.Payload) > 0 {
		s.expired(m.Topic)
	}
	tombstone := func(life uint64) *message.Message {
		return &message.Message{
			Topic: strings.Clone(m.Topic), Sender: m.Sender, Received: m.Received, Level: m.Level, Retain: true, Expires: true, Expiry: uint32(min(life, math.MaxUint32)),
		}
	}
	if life := s.history.life; s.history.tracks(m) {
		if len(m.Payload) > 0 {
			life += uint64(m.Expiry)
		}
		s.set(tombstone(life))
	} else if s.Delete(m.Topic); s.history.removalLife > 0 && len(m.Payload) == 0 && m.Sender != "" {
		removal := tombstone(s.history.removalLife)
		removal.QoS = m.QoS
		s.setInMemory(removal)
	}
	// Tombstones have an eighth of the limit, beside it. Past that the oldest go.
	for s.history.tombstoneBytes > s.limit/8 {
		s.Delete(s.history.tombstones[0].message.Topic)
	}
}
