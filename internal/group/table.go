// Package group runs shared subscriptions: their members, the jobs that wait for those,
// reservations, and the choice of a member.
//
// A job is a message on its way to one member. A group has no queue of its own: a job
// goes into a member's outbox at once, and moves if that one leaves or another is free first.
//
// The topic index's lock guards who is a member. Locks nest in this order: Group.reserving,
// Table.mu, the index, a batch's stored changes, Group.mu, and then a worker's or an outbox's.
package group

import (
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/priomq/priomq/control"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/stats"
	"github.com/priomq/priomq/internal/store/enqueue"
)

// Options are what a Table works with.
type Options struct {
	Reservation time.Duration // how long a worker stays reserved for a key that is not used
	Pool        *control.Pool
	Ledger      *stats.Ledger
	// ReadLock returns a lock that keeps Join and Leave out. Many may be held at once.
	ReadLock func() sync.Locker
}

// Table holds a broker's groups.
type Table struct {
	Options
	tier    string
	cluster Cluster // or nil
	log     Log     // or nil
	rules   atomic.Pointer[AccessRules]
	groups  map[string]*Group // by whole filter
	count   atomic.Int64      // the length of groups

	mu     sync.Mutex // for the work of timers
	closed bool
}

// NewTable returns a table with no groups. Close it.
func NewTable(options Options) *Table { return &Table{Options: options, groups: map[string]*Group{}} }

// Place says where the broker stands, before the first Join. The cluster may be nil.
func (t *Table) Place(tier string, cluster Cluster) { t.tier, t.cluster = tier, cluster }

// Tier returns this broker's.
func (t *Table) Tier() string { return t.tier }

// Close ends the work of timers.
func (t *Table) Close() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.closed = true
}

// inBackground does a timer's work.
func (t *Table) inBackground(work func(*Balancer)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.closed {
		b := t.NewBalancer(new(enqueue.Batch), t.ReadLock())
		work(&b)
		b.batch.Wakes.Flush()
	}
}

// Subscription is a member's terms.
type Subscription interface {
	Wants(*message.Message) bool
	Delivery(*message.Message) message.Delivery
}

// Membership is a worker's place in one group.
type Membership struct {
	Subscription
	Group             *Group
	worker            *Worker
	qos               byte
	inGroup, inWorker int // its places in their lists

	// Guarded by the group's lock.
	remotes       []*remoteWorker // the members behind another node's subscription
	remotesOnline int             // so many of them, the first, were online when they were described
	recent        recent
	claim         *claim // the last, or nil; only with a Log
}

// Join adds a worker to a group. The caller keeps all readers out.
func (t *Table) Join(w *Worker, filter string, qos byte, terms Subscription) *Membership {
	g := t.groups[filter]
	if g == nil {
		g = &Group{filter: filter}
		t.groups[filter] = g
		t.count.Add(1)
	}
	ms := &Membership{Subscription: terms, Group: g, worker: w, qos: qos, inGroup: len(g.memberships), inWorker: len(w.memberships)}
	g.memberships, w.memberships = append(g.memberships, ms), append(w.memberships, ms)
	w.endRecall(g)
	ms.list(!w.offline, w.offline)
	g.mark(0) // a session that was stored brings its jobs along
	t.resized(ms, +1)
	return ms
}

// Leave undoes a Join, and tells whether that ends the group. The caller keeps all readers out.
func (t *Table) Leave(ms *Membership) (last bool) {
	g := ms.Group
	t.resized(ms, -1)
	ms.list(false, false)
	swapOut(&g.memberships, ms.inGroup).inGroup = ms.inGroup
	swapOut(&ms.worker.memberships, ms.inWorker).inWorker = ms.inWorker
	if last = len(g.memberships) == 0; last {
		delete(t.groups, g.filter)
		t.count.Add(-1)
	}
	return last
}

// swapOut removes an element by moving the last into its place, and returns that.
func swapOut(list *[]*Membership, place int) (moved *Membership) {
	all, last := *list, len(*list)-1
	moved = all[last]
	all[place], all[last], *list = moved, nil, all[:last]
	return moved
}

func (ms *Membership) current() bool {
	return ms.inGroup < len(ms.Group.memberships) && ms.Group.memberships[ms.inGroup] == ms
}

func (t *Table) resized(ms *Membership, change int32) {
	if ms.worker.node == nil {
		ms.Group.size.Add(change)
		t.changed(ms.Group)
	}
}

// Status is a group at one moment.
type Status struct {
	Filter  string
	Members []MemberStatus
}

// MemberStatus is one of its members. The node is empty for this one.
type MemberStatus struct {
	Description
	Node, Tier string
}

// Status returns the groups, by filter.
func (t *Table) Status() (all []Status) {
	lock := t.ReadLock()
	lock.Lock()
	defer lock.Unlock()
	for _, g := range t.groups {
		status := Status{Filter: g.filter}
		for m, as := range t.survey(g, g.members(0), len(t.Ledger.Levels)-1) {
			member := MemberStatus{Description: Description{ID: as.ID, Online: as.Online, Numbers: as.Numbers, Held: as.ReservedFor, Queue: as.Queue}, Tier: as.Tier}
			if m.worker.node != nil {
				member.Node = m.worker.node.Name()
			}
			status.Members = append(status.Members, member)
		}
		slices.SortFunc(status.Members, func(a, b MemberStatus) int { return strings.Compare(a.ID, b.ID) })
		all = append(all, status)
	}
	slices.SortFunc(all, func(a, b Status) int { return strings.Compare(a.Filter, b.Filter) })
	return all
}
