package group

import (
	"fmt"
	"math"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/priomq/priomq/internal/mqtt/condition"
)

func one[T any](t *rapid.T, label string, of ...T) T { return rapid.SampledFrom(of).Draw(t, label) }

func drawNumber(t *rapid.T) float64 {
	return one(t, "number", 0, 0.1, 0.5, 0.9, 1, 40, -3, math.MaxFloat64, -math.MaxFloat64, math.SmallestNonzeroFloat64)
}

func drawMembers(t *rapid.T) []candidate {
	members := make([]candidate, rapid.IntRange(0, 6).Draw(t, "members"))
	for i := range members {
		m := candidate{
			ID: fmt.Sprint("m", i), Tier: one(t, "tier", "", "edge"), Online: one(t, "online", true, true, false), ReservedFor: one(t, "held", "", "", "", "a", "b"),
			Ahead: one(t, "ahead", 0, 0, 1, 7), Room: one(t, "room", 1, 3, 0, -2), Recent: one(t, "recent", 0, 0, 2.5),
		}
		if m.Queue = m.Ahead + one(t, "behind", 0, 3); one(t, "reports", true, true, false) {
			m.Numbers = map[string]float64{"cpu": drawNumber(t)}
		}
		members[i] = m
	}
	return members
}

func drawSteering(t *rapid.T) Steering {
	s := Steering{mode: one(t, "mode", soonest, byMin, byMax, atRandom), Tier: one(t, "tier", "", "", "edge")}
	if s.mode == byMin || s.mode == byMax {
		s.number = one(t, "name", "cpu", condition.Queue)
	}
	for range one(t, "conditions", 0, 0, 1, 2) {
		s.where = append(s.where, condition.Comparison{Number: one(t, "name", "cpu", condition.Queue), Operator: one(t, "operator", "<", "<=", ">", ">=", "="), Bound: drawNumber(t)})
	}
	*one(t, "use", &s.reserve, &s.release) = one(t, "key", "", "", "a", "c")
	return s
}

// qualified is the model: the members that may get a message.
func qualified(members []candidate, s *Steering) (indexes []int) {
	if i := slices.IndexFunc(members, func(m candidate) bool { return m.Online && m.ReservedFor != "" && m.ReservedFor == s.reserve+s.release }); i >= 0 {
		return []int{i}
	}
	for i, m := range members {
		fits := m.ReservedFor == "" && (s.Tier == "" || s.Tier == m.Tier) && (m.Online || s.reserve == "")
		for _, c := range s.where {
			v, known := m.Numbers[c.Number]
			if c.Number == condition.Queue {
				v, known = float64(m.Queue), m.Online
			}
			fits = fits && known && map[string]bool{"<": v < c.Bound, "<=": v <= c.Bound, ">": v > c.Bound, ">=": v >= c.Bound, "=": v == c.Bound}[c.Operator]
		}
		if fits {
			indexes = append(indexes, i)
		}
	}
	return indexes
}

func TestNoQualifiedMemberBeatsTheChosenOne(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		members, s := drawMembers(t), drawSteering(t)
		rivals, i := qualified(members, &s), choose(members, &s, rapid.Uint32().Draw(t, "random"))
		if i < 0 && len(rivals) > 0 || i >= 0 && !slices.Contains(rivals, i) {
			t.Fatalf("chose %d, and %v qualify", i, rivals)
		}
		for _, j := range rivals {
			if why := beats(&members[j], &members[i], &s); why != "" {
				t.Fatalf("chose %+v over %+v, which %s", members[i], members[j], why)
			}
		}
	})
}

func beats(rival, chosen *candidate, s *Steering) string {
	theirs, reports := rival.number(s.number)
	ours, known := chosen.number(s.number)
	better := s.mode == byMin && theirs+0.01 < ours || s.mode == byMax && theirs-0.01 > ours
	switch {
	case rival.Online != chosen.Online:
		return map[bool]string{true: "is online"}[rival.Online]
	case s.mode == soonest && rival.Room > 0 && chosen.Room <= 0:
		return "has room"
	case s.mode == soonest && rival.Room > 0 == (chosen.Room > 0) && rival.Ahead < chosen.Ahead:
		return "has less ahead"
	case reports && !known:
		return "reports the number"
	case reports && better && (s.number == condition.Queue || rival.Ahead <= chosen.Ahead && rival.Recent <= chosen.Recent):
		return "has a better number"
	default:
		return ""
	}
}

func TestBurstIsSpreadWithTheBestAhead(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		members := make([]candidate, rapid.IntRange(2, 8).Draw(t, "members"))
		for i := range members {
			members[i] = candidate{Online: true, Numbers: map[string]float64{"cpu": drawNumber(t)}}
		}
		s := Steering{mode: one(t, "mode", byMin, byMax), number: "cpu"}
		best := choose(members, &s, 0)
		for range 20 * len(members) {
			members[choose(members, &s, 0)].Recent++
		}
		for _, m := range members {
			if most := members[best].Recent; m.Recent > most || (m.Recent+1)*headStart < most {
				t.Fatalf("the best got %v, and another %v", most, m.Recent)
			}
		}
	})
}

func TestNodesAgreeOnAReservationWhateverTheirOrder(t *testing.T) {
	members := make([]candidate, 5)
	for i := range members {
		members[i] = candidate{ID: fmt.Sprint("m", i), Online: true, Room: 1}
	}
	rapid.Check(t, func(t *rapid.T) {
		s, shuffled := Steering{reserve: rapid.StringN(1, 8, -1).Draw(t, "key")}, rapid.Permutation(members).Draw(t, "order")
		if here, there := members[choose(members, &s, 1)].ID, shuffled[choose(shuffled, &s, 2)].ID; here != there {
			t.Fatalf("one node chose %s, and another %s", here, there)
		}
	})
}

func TestRandomIsEven(t *testing.T) {
	var counts [4]int
	members := slices.Repeat([]candidate{{Online: true}}, len(counts))
	for random := range uint32(4000) {
		counts[choose(members, &Steering{mode: atRandom}, random)]++
	}
	if slices.Min(counts[:]) < 900 {
		t.Errorf("the members got %v", counts)
	}
}
