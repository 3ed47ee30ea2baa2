package group

import (
	"cmp"
	"hash/crc32"
	"math"
	"slices"

	"github.com/priomq/priomq/internal/mqtt/condition"
)

// headStart is how many more messages of a burst the best member gets than the worst.
const headStart = 4

// candidate is what is known of one member of a group.
type candidate struct {
	ID, Tier    string
	Online      bool
	Numbers     map[string]float64
	ReservedFor string // a key

	Queue  int     // its whole backlog
	Ahead  int     // the part of it that goes before this message
	Room   int     // how many messages like this one it could be sent now
	Recent float64 // about how many it has been given since the numbers were fresh
}

func (m *candidate) number(name string) (value float64, known bool) {
	if name == condition.Queue {
		return float64(m.Queue), m.Online
	}
	value, known = m.Numbers[name]
	return value, known
}

// Reaches tells whether the message is for the subscribers on a tier.
func (s *Steering) Reaches(tier string) bool { return s.Tier == "" || s.Tier == tier }

// admits tells whether a member is free to take a message that is not tied to it.
func (s *Steering) admits(m *candidate) bool {
	return m.ReservedFor == "" && s.Reaches(m.Tier) && (s.reserve == "" || m.Online) && s.where.Holds(m.number)
}

// choose returns the index of the member that gets a message, or -1 if none
// qualifies. Among equals the first wins, so the caller should rotate them.
func choose(members []candidate, s *Steering, random uint32) int {
	if holder := s.holder(members); holder >= 0 {
		return holder
	}
	scale := s.scale(members)
	best, lowest := -1, rank{}
	for i := range members {
		if m := &members[i]; s.admits(m) {
			if r := s.rank(m, scale, random+uint32(i)*0x9e3779b9); best < 0 || slices.Compare(r[:], lowest[:]) < 0 {
				best, lowest = i, r
			}
		}
	}
	return best
}

// holder takes the lowest id, so that all nodes agree if a race has given a key two members.
func (s *Steering) holder(members []candidate) int {
	found := -1
	for i := 0; s.Key() != "" && i < len(members); i++ {
		if members[i].Online && members[i].ReservedFor == s.Key() && (found < 0 || members[i].ID < members[found].ID) {
			found = i
		}
	}
	return found
}

// rank is compared field by field, and the lowest wins.
type rank [5]float64

func (s *Steering) rank(m *candidate, scale scale, random uint32) (r rank) {
	r[0] = oneIf(!m.Online)
	switch value, known := m.number(s.number); {
	case s.mode == atRandom:
		r[1] = float64(scramble(random))
	case s.mode == soonest || !known:
		r[1], r[2], r[3] = 1, oneIf(m.Room <= 0), float64(m.Ahead)
	case s.number == condition.Queue: // it is never stale
		r[2] = scale.distance(value)
	default:
		// The number was true before the messages given since, so those count against it.
		distance := scale.distance(value)
		r[2], r[3] = (max(m.Recent, float64(m.Ahead))+1)*(1+(headStart-1)*distance), value
		if s.mode == byMax { // beside a huge number, two distances can round to the same
			r[3] = -value
		}
	}
	if key := s.Key(); key != "" { // the same on every node, and different for each key
		r[4] = float64(scramble(crc32.ChecksumIEEE([]byte(key + "\x00" + m.ID))))
	}
	return r
}

// scale puts numbers between 0, the best, and 1. Those that differ little stay close.
type scale struct{ best, span float64 }

func (s *Steering) scale(members []candidate) scale {
	least, most := math.Inf(1), math.Inf(-1)
	for i := 0; s.number != "" && i < len(members); i++ {
		if value, known := members[i].number(s.number); known && s.admits(&members[i]) {
			least, most = min(least, value/2), max(most, value/2) // halved, so that no difference overflows
		}
	}
	result := scale{least, cmp.Or(max(most-least, most, -least), 1)}
	if s.mode == byMax {
		result.best = most
	}
	return result
}

func (s scale) distance(value float64) float64 { return math.Abs(value/2-s.best) / s.span }

func oneIf(set bool) float64 {
	if set {
		return 1
	}
	return 0
}

// scramble spreads numbers that are close.
func scramble(n uint32) uint32 {
	n = (n ^ n>>16) * 0x85ebca6b
	n = (n ^ n>>13) * 0xc2b2ae35
	return n ^ n>>16
}
