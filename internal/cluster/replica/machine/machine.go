// Package machine is the state that a replicated cluster agrees on: which node has each
// client id, the wills, the reservations, and the persistent sessions with their queues.
//
// It changes only by batches of commands, and reads no clock, config or network, so
// the same log gives the same state, and the same store, on every node.
package machine

import (
	"cmp"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/topic"
	"github.com/priomq/priomq/internal/stats"
	"github.com/priomq/priomq/internal/store"
)

// Machine is applied to by one goroutine, and may be read by any.
type Machine struct {
	disk   *store.Store
	levels int
	queued atomic.Int64 // bytes, in all sessions
	held   atomic.Int64 // about the memory that the sessions take
	grants atomic.Int64 // sessions that have one
	keys   atomic.Int64 // the length of reserved

	complete atomic.Bool // as in progress.imports

	// The applying goroutine changes these under mu, one session at a time, and reads them without.
	mu        sync.RWMutex
	progress  progress
	sessions  map[string]*Session
	epochs    map[uint64]*Session
	index     topic.Tree[*subscribers]
	groups    groups
	reserved  map[string][]*Session // by key, in no order
	connected int
	nextDue   time.Time // no will or expiry is due before it; zero if none ever is

	offlineSubscriptions int

	batch   *Batch // in hand
	outcome Outcome
}

// progress is how far the log has been applied.
type progress struct {
	index uint64
	order uint64 // no delivery has a higher one
	nodes []Node

	imports imports
}

// Node is what the log has brought of one node's latest run.
type Node struct {
	Name    string
	Run     uint64
	Batch   uint64 // the number of its last batch
	Express uint64 // the highest Publish.Express
	Up      bool
}

// Outcome is what a command has done. It is valid until the next command.
type Outcome struct {
	// Stale tells that nothing was done, as the command's connection or node had been replaced.
	Stale bool
	// Session is the one that a Connect got, and Present tells that it was resumed.
	Session *Session
	Present bool
	// Offered and Accepted count the sessions of a Publish.
	Offered, Accepted int

	Entries   []Entry // what was queued for connected sessions
	Handouts  []Handout
	Displaced []uint64 // the epochs of connections that have lost their session
	Wills     []*message.Message
	Drops     []Drop

	Denied  []*message.Message // wills that were due
	Expired []store.Header
}

// Entry is a delivery in the queue of a connected session.
type Entry struct {
	Holder
	Order    uint64
	Delivery message.Delivery
}

// Drop counts messages that a session has lost.
type Drop struct {
	Reason       stats.Reason
	Level, Count int
	Client       string
}

var errForeign = errors.New("the store lacks the records of a replica")

// New returns the machine that a store holds, and keeps that store up to date.
func New(disk *store.Store, contents *store.Contents, levels int) (*Machine, error) {
	m := &Machine{disk: disk, levels: levels, sessions: map[string]*Session{}, epochs: map[uint64]*Session{}}
	if contents.Annotation != nil && !decode(contents.Annotation, &m.progress) {
		return nil, errForeign
	}
	m.complete.Store(m.progress.imports.complete)
	for _, stored := range contents.Sessions {
		if !m.revive(stored) {
			return nil, errForeign
		}
	}
	return m, nil
}

// Apply carries out the batch at an index of the log, unless it has been, or comes out of turn.
// It calls done after each command. The first batch of a run starts with a Down for the
// run before, whose outcome has the place -1.
func (m *Machine) Apply(index uint64, b *Batch, done func(place int, outcome *Outcome)) (applied bool) {
	last, _ := m.Node(b.Node)
	restarted := b.Run != last.Run
	if index <= m.progress.index || restarted && b.Number != 1 || !restarted && b.Number != last.Batch+1 {
		return false
	}
	m.disk.Begin()
	defer m.disk.End()
	if m.batch = b; restarted {
		m.run(&restart{Down{Node: b.Node, Run: last.Run}})
		m.changeNode(b.Node, func(n *Node) { *n = Node{Name: b.Node, Run: b.Run, Up: true} })
		done(-1, &m.outcome)
	}
	for i, command := range b.Commands {
		m.run(command)
		done(i, &m.outcome)
	}
	m.changeNode(b.Node, func(n *Node) { n.Batch, m.progress.index = b.Number, index })
	m.disk.Annotate(encode(&m.progress))
	m.batch = nil
	return true
}

func (m *Machine) run(command Command) {
	o := &m.outcome
	clear(o.Entries)
	*o = Outcome{Entries: o.Entries[:0]}
	command.apply(m)
}

func (m *Machine) changeNode(name string, change func(*Node)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	i, found := m.findNode(name)
	if !found {
		m.progress.nodes = slices.Insert(m.progress.nodes, i, Node{Name: name})
	}
	change(&m.progress.nodes[i])
}

func (m *Machine) findNode(name string) (i int, found bool) {
	return slices.BinarySearchFunc(m.progress.nodes, name, func(n Node, name string) int { return cmp.Compare(n.Name, name) })
}

// senderIsUp tells whether the node of the batch in hand may speak for clients.
func (m *Machine) senderIsUp() bool {
	i, found := m.findNode(m.batch.Node)
	return found && m.progress.nodes[i].Up
}

func (*Up) apply(m *Machine) { m.changeNode(m.batch.Node, func(n *Node) { n.Up = true }) }

// restart is the Down of a node that is back. So may its clients be, and they keep their reservations.
type restart struct{ Down }

func (r *restart) apply(m *Machine) { m.lose(&r.Down, true) }

func (d *Down) apply(m *Machine) { m.lose(d, false) }

func (m *Machine) lose(d *Down, keepKeys bool) {
	i, found := m.findNode(d.Node)
	if m.outcome.Stale = !found || m.progress.nodes[i].Run != d.Run; m.outcome.Stale {
		return
	}
	m.changeNode(d.Node, func(n *Node) { n.Up = false })
	var lost []*Session
	for _, s := range m.sessions {
		if s.holder.Node == d.Node {
			lost = append(lost, s)
		}
	}
	slices.SortFunc(lost, func(a, b *Session) int { return cmp.Compare(a.header.ID, b.header.ID) })
	// All are offline before the first will, which may be for any of them.
	for _, s := range lost {
		if m.disconnect(s, s.header.Expiry, true); !keepKeys {
			m.reserve(s, nil)
		}
	}
	for _, s := range lost {
		m.age(s)
	}
	if d.Forget {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.progress.nodes = slices.Delete(m.progress.nodes, i, i+1)
	}
}

func (m *Machine) drop(reason stats.Reason, level, count int, s *Session) {
	if count > 0 {
		m.outcome.Drops = append(m.outcome.Drops, Drop{reason, level, count, s.header.ID})
	}
}
