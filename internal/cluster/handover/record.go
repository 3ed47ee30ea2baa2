package handover

import (
	"encoding/binary"
	"math"

	"github.com/priomq/priomq/internal/cluster/mesh"
	"github.com/priomq/priomq/internal/router"
)

// record is the tag of a session. The router's table guards all but brought.
type record struct {
	stamp, cleaned, cleanedEarlier int64 // as in mesh.Holding

	restored bool            // it has had no connection since this node started
	void     bool            // another node's has replaced it
	brought  map[string]byte // by filter, the QoS that it had on its last node; never changes
}

func recordOf(s *router.Session) *record {
	if s.Tag.Load() == nil {
		r := &record{restored: true}
		if stored := s.Annotation(); len(stored) >= 16 {
			r.stamp, r.cleanedEarlier = int64(binary.BigEndian.Uint64(stored)), int64(binary.BigEndian.Uint64(stored[8:]))
		}
		s.Tag.Store(r)
	}
	return s.Tag.Load().(*record)
}

// save stores the stamps, so that a restart does not change which of two sessions is the later.
func (r *record) save(s *router.Session) {
	stamp := binary.BigEndian.AppendUint64(nil, uint64(r.stamp))
	s.Annotate(binary.BigEndian.AppendUint64(stamp, uint64(max(r.cleaned, r.cleanedEarlier))))
}

// holdingOf needs the table locked.
func holdingOf(s *router.Session) mesh.Holding {
	_, user, left := s.Client()
	r := recordOf(s)
	h := mesh.Holding{ID: s.ID(), User: user, Grant: s.Grant(), KnowsGrants: true, Stamp: r.stamp, Cleaned: r.cleaned, CleanedEarlier: r.cleanedEarlier}
	if h.Stamp == 0 { // it was stored without one, and a guess must not beat a live connection
		h.Stamp = math.MinInt64 + max(left.Unix(), 0)
	}
	return h
}

func cleanStart(h mesh.Holding) int64 { return max(h.Cleaned, h.CleanedEarlier) }

// voids tells whether another node's session leaves nothing of this one worth keeping.
func voids(table router.Table, winner mesh.Holding, s *router.Session) bool {
	used := recordOf(s).stamp
	if used <= 0 { // its last connection began no later than this
		_, _, left := s.Client()
		used = max(left.UnixNano(), 0)
	}
	return winner.Refusal || cleanStart(winner) > used || !table.Allows(s, winner.User, winner.Grant)
}
