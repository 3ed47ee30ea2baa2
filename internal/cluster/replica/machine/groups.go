package machine

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/priomq/priomq/internal/group"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/topic"
)

// groups lists the shared subscriptions at QoS 1 and 2. Machine.mu guards it.
type groups struct {
	members map[string][]*subscription // by whole filter; sorted by client id
	shares  topic.Tree[[]string]       // the whole filters, by pattern
	workers map[*Session]struct{}      // see Holder.Worker
}

func pattern(share string) string {
	_, pattern, _ := strings.Cut(strings.TrimPrefix(share, sharePrefix), "/")
	return pattern
}

func (g *groups) find(share, id string) (i int, found bool) {
	return slices.BinarySearchFunc(g.members[share], id, func(sub *subscription, id string) int {
		return cmp.Compare(sub.session.header.ID, id)
	})
}

func (g *groups) join(sub *subscription) {
	if sub.QoS == 0 {
		return
	}
	share, s := sub.Filter, sub.session
	if g.members[share] == nil {
		shares, _ := g.shares.Get(pattern(share))
		g.shares.Set(pattern(share), append(shares, share))
	}
	i, _ := g.find(share, s.header.ID)
	put(&g.members, share, slices.Insert(g.members[share], i, sub))
	put(&g.workers, s, struct{}{})
	s.holder.Worker = true
}

func (g *groups) leave(sub *subscription) {
	share := sub.Filter
	i, found := g.find(share, sub.session.header.ID)
	if !found {
		return
	}
	if g.members[share] = slices.Delete(g.members[share], i, i+1); len(g.members[share]) > 0 {
		return
	}
	delete(g.members, share)
	if shares, _ := g.shares.Get(pattern(share)); len(shares) == 1 {
		g.shares.Delete(pattern(share))
	} else {
		g.shares.Set(pattern(share), slices.DeleteFunc(shares, func(other string) bool { return other == share }))
	}
}

// matching returns the groups of a topic, sorted.
func (g *groups) matching(name string) (all []string) {
	if len(g.members) == 0 {
		return nil
	}
	g.shares.Filters(name, func(shares []string) { all = append(all, shares...) })
	slices.Sort(all)
	return all
}

// member returns a client's place in a group, or nil.
func (g *groups) member(share, id string) *subscription {
	if i, found := g.find(share, id); found {
		return g.members[share][i]
	}
	return nil
}

// next returns the first member from a turn on that is on a message's tier and passes a test, or nil.
func (g *groups) next(share string, msg *message.Message, turn uint64, ok func(*subscription) bool) *subscription {
	members, tier := g.members[share], group.TierOf(msg)
	for i := range members {
		if sub := members[(turn+uint64(i))%uint64(len(members))]; sub.session.onTier(tier) && ok(sub) {
			return sub
		}
	}
	return nil
}

func (s *Session) onTier(tier string) bool { return tier == "" || tier == s.holder.Tier }

func (m *Machine) turn() uint64 { return m.progress.order / OrderStep }

func (sub *subscription) recipient(msg *message.Message) Recipient {
	s := sub.session
	return Recipient{s, s.holder, s.header, sub.delivery(msg), s.changes}
}

// Groups returns the whole filters of the groups that a message matches.
func (m *Machine) Groups(msg *message.Message) []string {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.groups.matching(msg.Topic)
}

// HasGroup tells whether a group has a persistent member.
func (m *Machine) HasGroup(share string) bool {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.groups.members[share] != nil
}

// Member returns the id of the next member of a group that is on a message's tier and passes a test, or "".
func (m *Machine) Member(share string, msg *message.Message, turn uint64, ok func(Recipient) bool) string {
	m.mu.RLock()
	defer m.mu.RUnlock()
	if sub := m.groups.next(share, msg, turn, func(sub *subscription) bool { return ok(sub.recipient(msg)) }); sub != nil {
		return sub.session.header.ID
	}
	return ""
}

// Chosen returns the members that a Publish names, of those that are connected to a node.
func (m *Machine) Chosen(p *Publish, node string) (all []Recipient) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	for _, job := range p.Jobs {
		if sub := m.groups.member(job.Share, job.Member); sub != nil && sub.session.holder.Node == node {
			all = append(all, sub.recipient(p.Message))
		}
	}
	return all
}

// Stranded returns the epochs of the offline sessions that may have jobs.
func (m *Machine) Stranded() (epochs []uint64) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	for s := range m.groups.workers {
		if s.holder.Node == "" && (s.ended() || !s.empty()) {
			epochs = append(epochs, s.holder.Epoch)
		}
	}
	return epochs
}

// JobQueue is an offline session, as whoever moves its jobs needs it.
type JobQueue struct {
	Resumption
	Ended bool             // it is kept only for its jobs, and needs a Delete
	Tries map[uint64]uint8 // by order
}

// JobQueue returns that of a session, unless it has connected since an epoch.
func (m *Machine) JobQueue(epoch uint64) (b JobQueue, offline bool) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	s := m.epochs[epoch]
	if s == nil || s.holder.Node != "" {
		return b, false
	}
	return JobQueue{Resumption{Description: s.describe(), Flights: maps.Clone(s.flights), LastOrder: s.lastJob, Queue: s.stored}, s.ended(), maps.Clone(s.tries)}, true
}
