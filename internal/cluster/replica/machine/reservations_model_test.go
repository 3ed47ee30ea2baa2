package machine

import (
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/store"
)

var (
	keys     = []string{"k1", "k2"}
	shares   = []string{crew, "$share/other/c"}
	anyKey   = rapid.SampledFrom(keys)
	anyShare = rapid.SampledFrom(shares)
	anyTerm  = rapid.SampledFrom([]time.Duration{5 * time.Second, time.Hour})
)

// String keeps addresses out of a dump.
func (r *Reservation) String() string { return fmt.Sprint(r.Key, r.Share, r.Until.UnixNano()) }

// heldFor returns the key that holds a session now, or "".
func (m *model) heldFor(s *modelSession) string {
	if s == nil || !m.now.Before(s.reserved.Until) {
		return ""
	}
	return s.reserved.Key
}

func (m *model) reservedIn(share, key string) string {
	for id, s := range m.sessions {
		if s.reserved.Key == key && s.reserved.Share == share {
			return id
		}
	}
	return ""
}

// reserve is proposed by a node that has seen the key's last reservation, or is behind.
func (c *cluster) reserve(t *rapid.T) {
	command := &Reserve{Key: anyKey.Draw(t, "key"), Share: anyShare.Draw(t, "share"), Member: anyID.Draw(t, "member"), Term: anyTerm.Draw(t, "term")}
	s, rival := c.sessions[command.Member], c.reservedIn(command.Share, command.Key)
	if rapid.Bool().Draw(t, "seen") {
		command.Replaces = rival
	}
	granted := s != nil && s.node != "" && slices.Contains([]string{"", command.Key}, c.heldFor(s)) &&
		(rival == command.Replaces || rival == command.Member || c.heldFor(c.sessions[rival]) == "")
	if granted {
		if rival != "" {
			c.sessions[rival].reserved = Reservation{}
		}
		s.reserved = Reservation{command.Key, command.Share, c.now.Add(command.Term)}
	}
	c.commit(t, anyNode.Draw(t, "node"), !granted, command)
}

func (c *cluster) changeReservation(t *rapid.T) {
	node, id, key := anyNode.Draw(t, "node"), anyID.Draw(t, "member"), anyKey.Draw(t, "key")
	switch s := c.sessions[id]; rapid.IntRange(0, 2).Draw(t, "change") {
	case 0:
		command, held := &Renew{key, id, anyTerm.Draw(t, "term")}, s != nil && s.reserved.Key == key
		if until := c.now.Add(command.Term); held && until.After(s.reserved.Until) {
			s.reserved.Until = until
		}
		c.commit(t, node, !held, command)
	case 1:
		share := anyShare.Draw(t, "share")
		for _, other := range c.sessions {
			if other.reserved.Key == key && (other == s || other.reserved.Share == share) {
				other.reserved = Reservation{}
			}
		}
		c.commit(t, node, false, &Free{key, []string{share}, []string{id}})
	default:
		if s == nil {
			t.Skip("no such session")
		}
		if s.node == "" {
			s.reserved = Reservation{}
		}
		c.commit(t, node, s.node != "", &Forfeit{s.epoch})
	}
}

func (c *cluster) checkReservations(t *rapid.T, r *replica) {
	var offline []uint64
	members := map[string][]string{}
	for _, id := range slices.Sorted(maps.Keys(c.sessions)) {
		s := c.sessions[id]
		key := c.heldFor(s)
		if got := r.Reservation(id, c.now); got.Key != key || key != "" && !got.Until.Equal(s.reserved.Until) {
			t.Fatalf("%s has the reservation %v, want %v", id, got, s.reserved)
		}
		if s.node == "" && s.reserved.Key != "" {
			offline = append(offline, s.epoch)
		}
		if s.subscriptions[crew] > 0 && r.Describe(id).Persistent {
			members[key] = append(members[key], id)
		}
	}
	if got := slices.Sorted(slices.Values(r.ReservedOffline())); !slices.Equal(got, slices.Sorted(slices.Values(offline))) {
		t.Fatalf("reserved and offline are %v, want %v", got, offline)
	}
	for _, key := range keys {
		for _, share := range shares {
			if got, want := r.ReservedIn(share, key), c.reservedIn(share, key); got != want {
				t.Fatalf("%s has %q in %s, want %q", key, got, share, want)
			}
		}
		to, found := r.ReservedMember(crew, key, new(message.Message), c.now)
		if found != (members[key] != nil) || found && !slices.Contains(members[key], to.Header.ID) {
			t.Fatalf("%s leads to %q, want one of %v", key, to.Header.ID, members[key])
		}
	}
}

func TestReservationOutlivesARestartOfItsNodeButNotADown(t *testing.T) {
	r, now := openReplica(t, t.TempDir()), time.Unix(1e9, 0)
	defer func() { r.close() }()
	var got []string
	step := func(node string, run, number uint64, commands ...Command) {
		r.apply(uint64(len(got)+1), &Batch{Node: node, Run: run, Number: number, Time: now, Commands: commands})
		r.close()
		r = openReplica(t, r.folder)
		got = append(got, r.Reservation("kept", now).Key+r.Reservation("clean", now).Key)
	}
	kept := store.Header{ID: "kept", Expiry: 60}
	step("a", 1, 1, &Connect{Epoch: 1, Header: kept}, &Connect{Epoch: 2, Header: store.Header{ID: "clean"}},
		&Reserve{Key: "x", Member: "kept", Term: time.Hour}, &Reserve{Key: "y", Member: "kept", Term: time.Hour}, &Reserve{Key: "y", Member: "clean", Term: time.Hour})
	step("a", 2, 1)
	step("b", 1, 1, &Connect{Epoch: 3, Seen: 1, Header: kept})
	step("a", 2, 2, &Down{Node: "b", Run: 1})
	if want := []string{"xy", "x", "x", ""}; !slices.Equal(got, want) {
		t.Fatalf("got %q, want %q", got, want)
	}
}
