package control

import (
	"hash/maphash"
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
)

// A shared journal can bring a state message after a newer one has been sent, which had a faster way.
// So a topic is remembered for at least sentStateTime, unless more than mostSentStates others follow.
const (
	sentStateTime  = 10 * time.Second
	mostSentStates = 16 << 10
)

var sentStateSeed = maphash.MakeSeed()

// sentStates holds when the newest state message that was sent had arrived, by the hash of its markKey.
type sentStates struct {
	recent, older map[uint64]int64
	since         time.Time
}

func (s *sentStates) note(d *message.Delivery, now time.Time) {
	if s.recent == nil || len(s.recent) >= mostSentStates || now.Sub(s.since) >= sentStateTime {
		s.recent, s.older, s.since = map[uint64]int64{}, s.recent, now
	}
	key := maphash.String(sentStateSeed, markKey(d))
	s.recent[key] = max(s.recent[key], s.older[key], d.Received.UnixNano())
}

func (s *sentStates) hasNewer(d *message.Delivery) bool {
	key := maphash.String(sentStateSeed, markKey(d))
	return max(s.recent[key], s.older[key]) > d.Received.UnixNano()
}
