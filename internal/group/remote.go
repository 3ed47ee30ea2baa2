package group

import (
	"maps"
	"sync/atomic"
	"time"

	"github.com/priomq/priomq/control"
	"github.com/priomq/priomq/internal/auth"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/store/enqueue"
)

// Cluster is the other nodes, on which a group may have members too.
type Cluster interface {
	// Changed notes that Describe would now say something else of a group. It must not block.
	Changed(filter string)
	// Sync waits, for a bounded time, until the other nodes know of the changes so far.
	Sync()
	// Size returns the number of other nodes.
	Size() int
}

// Node is one of them.
type Node interface {
	Name() string
	Tier() string
	// Lane returns where one level's jobs wait for the node.
	Lane(level int) enqueue.Queue
	// Full tells whether a member there has no room for the lossless jobs of a group.
	Full(filter string, level int) bool
	// Hold is Table.Hold there.
	Hold(id, key string, reserve bool) bool
}

// NewProxy returns a worker that stands for all those of another node.
func NewProxy(id string, node Node) *Worker { return &Worker{id: id, node: node} }

// Description is what one node tells the others of a member. They know its fields by name.
type Description struct {
	ID, User string
	Grant    auth.Grant
	QoS      byte
	Online   bool
	Logged   bool // the replicated log has its queue
	Numbers  map[string]float64
	Held     string // the key that it is reserved for
	HeldFor  time.Duration
	Queue    int
	Room     int            // for the top level
	Loads    []control.Load // by level
}

// remoteWorker is a member on another node. Its group's lock guards it.
type remoteWorker struct {
	id, user string // these and grant never change
	grant    auth.Grant
	cached   atomic.Pointer[cachedAccess]
	Description
	heldUntil time.Time
	claim     *claim // the last, or nil
	sent      int    // since it was described
	recent    recent
}

// AccessRules returns what a client may do.
type AccessRules func(id, user string, grant auth.Grant) *auth.Access

type cachedAccess struct {
	rules *AccessRules
	*auth.Access
}

// SetAccess sets the rules for members on other nodes, which are taken to have the same. They check their own too.
func (t *Table) SetAccess(rules AccessRules) { t.rules.Store(&rules) }

func (w *remoteWorker) access(rules *AccessRules) *auth.Access {
	if rules == nil {
		return nil
	}
	cached := w.cached.Load()
	if cached == nil || cached.rules != rules {
		cached = &cachedAccess{rules, (*rules)(w.id, w.user, w.grant)}
		w.cached.Store(cached)
	}
	return cached.Access
}

func (w *remoteWorker) describe(as *candidate, level int, now time.Time) {
	as.ID, as.Online, as.Numbers = w.ID, w.Online, w.Numbers
	as.Queue, as.Ahead, as.Room = w.Queue+w.sent, w.Loads[level].Ahead+w.sent, w.Loads[level].Room-w.sent
	if now.Before(w.heldUntil) {
		as.ReservedFor = w.Held
	}
}

// Filters returns those of all groups.
func (t *Table) Filters() (filters []string) {
	lock := t.ReadLock()
	lock.Lock()
	defer lock.Unlock()
	for filter := range t.groups {
		filters = append(filters, filter)
	}
	return filters
}

// Describe returns a group's members on this node.
func (t *Table) Describe(filter string) (members []Description) {
	lock := t.ReadLock()
	lock.Lock()
	defer lock.Unlock()
	g := t.groups[filter]
	for i := 0; g != nil && i < len(g.memberships); i++ {
		w := g.memberships[i].worker
		if w.node != nil {
			continue
		}
		d := Description{ID: w.id, User: w.user, Grant: w.granted(), QoS: g.memberships[i].qos, Logged: w.keeper != nil}
		for level := range t.Ledger.Levels {
			d.Loads = append(d.Loads, w.queue.Load(level))
		}
		last := d.Loads[len(d.Loads)-1]
		if d.Online, d.Queue, d.Room = last.Online, last.Queue, d.Loads[0].Room; last.Fading {
			g.qos0Check.after(pollPause, func() { t.loadChanged(g) })
		}
		d.Numbers, d.Held, d.HeldFor = w.state(time.Now())
		if key := g.memberships[i].claimed(); key != "" {
			d.Held, d.HeldFor = key, claimTime
		}
		members = append(members, d)
	}
	return members
}

// Described replaces the members behind a proxy's membership, and gives jobs to those that have room.
func (b *Balancer) Described(ms *Membership, members []Description) {
	g, now := ms.Group, time.Now()
	var free []member
	g.mu.Lock()
	known := map[string]*remoteWorker{}
	for _, w := range ms.remotes {
		known[w.ID] = w
	}
	var offline []*remoteWorker
	ms.remotes = nil
	for _, described := range members {
		w := known[described.ID]
		if w == nil || w.user != described.User || w.grant != described.Grant {
			w = &remoteWorker{id: described.ID, user: described.User, grant: described.Grant}
		}
		if !maps.Equal(w.Numbers, described.Numbers) {
			g.fresh = now
		}
		w.Description, w.heldUntil, w.sent = described, now.Add(described.HeldFor), 0
		if !w.Online {
			offline = append(offline, w)
		} else if ms.remotes = append(ms.remotes, w); w.Room > 0 {
			free = append(free, member{ms, w})
		}
	}
	ms.remotesOnline = len(ms.remotes)
	ms.remotes = append(ms.remotes, offline...)
	g.mu.Unlock()
	for _, m := range free {
		b.fillMember(m)
	}
}

func (ms *Membership) loseRemotes() {
	ms.Group.mu.Lock()
	defer ms.Group.mu.Unlock()
	for _, w := range ms.remotes {
		w.Online, w.Numbers, w.Held = false, nil, ""
	}
}

// Accept gives the job in hand to the member that another node chose for it, if that is still online.
func (b *Balancer) Accept(d message.Delivery) {
	b.lock.Lock()
	defer b.lock.Unlock()
	if g, now := b.table.groups[d.Via.Share], time.Now(); g != nil {
		if to, known := g.addressee(d); known && to.worker.queue.Load(0).Online {
			if key := b.table.reservedFor(to.worker, now); key == "" || b.Steering.Key() != "" {
				if key == b.Steering.Key() {
					b.table.renew(to, key, now)
				}
				b.give(to, d.Message, d.Via.Tries, now)
				return
			}
		}
	}
	// Nodes whose rules differ could pass it back and forth, so this counts as a try.
	d.Via.Tries++
	b.rehome(d.Via.Member, []message.Delivery{d}, time.Now().Add(orphanTime))
}

func (t *Table) changed(g *Group) {
	if t.cluster != nil {
		t.cluster.Changed(g.filter)
	}
}

// loadChanged tells the other nodes, in a moment, that a group's members are more or less busy.
func (t *Table) loadChanged(g *Group) {
	if t.cluster != nil && !g.loadUpdate.due.Load() {
		// Each description goes to every node, so in a large cluster the load is told less often.
		g.loadUpdate.after(g.pause()+time.Duration(t.cluster.Size())*time.Millisecond/2, func() { t.changed(g) })
	}
}

// sync makes an acknowledged reservation or release hold for publishers on the other nodes.
func (t *Table) sync() {
	if t.log != nil {
		t.log.Spread()
	} else if t.cluster != nil {
		t.cluster.Sync()
	}
}
