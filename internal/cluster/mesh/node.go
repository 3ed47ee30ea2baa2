// Package mesh makes several brokers act as one, over an embedded NATS server.
//
// Each node tells each other node directly what its own clients want; nothing is
// relayed and nothing is voted on. docs/cluster.md says what holds under each failure.
package mesh

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/priomq/priomq/internal/cluster"
	"github.com/priomq/priomq/internal/memory"
	"github.com/priomq/priomq/internal/router"
	"github.com/priomq/priomq/internal/stats"
)

const (
	// protocol rises when nodes of the version before could not follow.
	protocol     = 1
	helloSubject = "hello"
	mostNodes    = 256

	tickPause  = 100 * time.Millisecond
	helloPause = time.Second
	// settleTime bounds how long a starting node keeps its clients waiting for the others.
	settleTime = 1500 * time.Millisecond
	// willTime bounds how much longer its stored wills wait for a node that may have their clients.
	willTime = 5 * time.Second
	// leaveTime bounds how long a stopping node waits for the others to take its last messages.
	leaveTime = 5 * time.Second
)

// Options describe a node.
type Options struct {
	Replicates   bool // it has cluster.voters, and so must the others
	Name, Tier   string
	Network      Network
	Remember     time.Duration    // how long an absent node is queued for
	Shortcut     cluster.Shortcut // or nil
	Router       *router.Router
	Ledger       *stats.Ledger
	PacketMemory *memory.Budget // or nil
	Log          zerolog.Logger
}

// Node is this broker's part in a cluster. It extends the router.
type Node struct {
	Clock   Clock
	Started time.Time

	options  Options
	router   *router.Router
	log      zerolog.Logger
	levels   int
	mesh     *natsMesh
	twins    stats.Throttle
	sessions Sessions
	demand   demand
	digest   digest                  // guarded by the retained store's lock
	listed   atomic.Pointer[[]*Peer] // the values of peers
	links    atomic.Pointer[[]*Link] // those that are open; replaced under mu

	ctx     context.Context
	stop    context.CancelFunc
	running sync.WaitGroup

	mu      sync.Mutex
	peers   map[string]*Peer
	refused map[string]string // by name, why
}

// New binds the cluster's port and extends the router, which must not have been restored yet. Call Close in any case.
func New(options Options) (n *Node, err error) {
	n = &Node{
		options: options, router: options.Router, log: options.Log, levels: len(options.Ledger.Levels), Started: time.Now(),
		peers: map[string]*Peer{}, refused: map[string]string{},
	}
	n.links.Store(new([]*Link))
	n.listed.Store(new([]*Peer))
	n.demand.counts = map[string]byQoS{}
	n.ctx, n.stop = context.WithCancel(context.Background())
	if n.mesh, err = startMesh(options.Name, options.Network, n.levels, options.Log); err != nil {
		return nil, err
	}
	if n.router.Extend(n); !options.Replicates {
		n.router.HoldWills()
	}
	n.router.Groups().Place(options.Tier, n)
	n.router.Retained().Track(options.Remember, n.digest.book)
	return n, nil
}

// Address returns where the other nodes reach this one.
func (n *Node) Address() string { return n.mesh.server.ClusterAddr().String() }

// Join starts to look for nodes, once the router has been restored.
func (n *Node) Join(sessions Sessions) error {
	n.sessions = sessions
	if _, err := n.mesh.channels[0].conn.Subscribe(helloSubject, n.heard); err != nil {
		return err
	}
	n.running.Go(n.announce)
	if shortcut := n.options.Shortcut; shortcut != nil {
		n.running.Go(func() { shortcut.Run(n.ctx) })
	}
	n.running.Go(n.warnIfAlone)
	return nil
}

// Settle waits a moment for the other nodes' subscriptions and retained messages, which the first clients could otherwise miss.
// It releases the stored wills, once those nodes have said which of their clients are back.
func (n *Node) Settle(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, settleTime)
	defer cancel()
	if Poll(ctx, func() bool { return n.Complete() && n.caughtUp() }); n.Complete() {
		n.router.ReleaseWills()
		return
	}
	n.running.Go(func() {
		ctx, cancel := context.WithTimeout(n.ctx, willTime)
		defer cancel()
		if Poll(ctx, n.Complete); n.ctx.Err() == nil {
			n.router.ReleaseWills()
		}
	})
}

// Complete tells whether all the nodes that there are signs of are in step.
func (n *Node) Complete() bool {
	n.mu.Lock()
	expected := max(len(n.peers), n.mesh.server.NumRemotes()-len(n.refused), min(len(n.options.Network.Peers), 1))
	n.mu.Unlock()
	for _, l := range n.Links() {
		if l.inStep.Load() {
			expected--
		}
	}
	return expected <= 0
}

// Poll is for the rare waits that no event ends. It tells whether the condition came to hold.
// The longer it has waited the less often it looks, so that absent nodes cost little.
func Poll(ctx context.Context, holds func() bool) bool {
	for pause := 200 * time.Microsecond; !holds(); pause = min(pause+pause/4, tickPause) {
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return false
		}
	}
	return true
}

// Close leaves the cluster. What the other nodes do not take in time stays in the store.
func (n *Node) Close() {
	var draining sync.WaitGroup
	for _, l := range n.Links() {
		draining.Go(func() { n.Drain(leaveTime, l.Peer.name, AllLevels) })
	}
	n.awaitApplied(leaveTime)
	draining.Wait()
	n.mu.Lock()
	n.stop()
	n.mu.Unlock()
	n.running.Wait()
	n.mesh.close()
}

// meet starts to serve a node, unless that is under way. One goroutine calls it at a time.
func (n *Node) meet(h hello) {
	name := h.Name
	n.mu.Lock()
	p := n.peers[name]
	if n.ctx.Err() != nil {
		n.mu.Unlock()
		return
	}
	n.running.Add(1)
	n.mu.Unlock()
	if p != nil {
		p.hear(h)
		n.running.Done()
		return
	}
	p = newPeer(n, name, h.Tier)
	p.hear(h)
	n.changePeers(func() { n.peers[name] = p })
	go func() {
		defer n.running.Done()
		p.run()
		n.changePeers(func() { delete(n.peers, name) })
		close(p.gone)
	}()
}

func (n *Node) changePeers(change func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	change()
	n.listed.Store(new(slices.Collect(maps.Values(n.peers))))
}

// Peers returns the other nodes, connected or not. The caller must not change the list.
func (n *Node) Peers() []*Peer { return *n.listed.Load() }

// Size implements group.Cluster.
func (n *Node) Size() int { return len(n.Peers()) }

// Links returns those that are open. The caller must not change the list.
func (n *Node) Links() []*Link { return *n.links.Load() }

func (n *Node) addLink(l *Link) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.links.Store(new(append(slices.Clone(n.Links()), l)))
}

func (n *Node) removeLink(l *Link) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.links.Store(new(slices.DeleteFunc(slices.Clone(n.Links()), func(other *Link) bool { return other == l })))
}

// Levels returns how many priority levels there are.
func (n *Node) Levels() int { return n.levels }

// LinkTo returns the open link to a node, or nil.
func (n *Node) LinkTo(name string) *Link {
	for _, l := range n.Links() {
		if l.Peer.name == name {
			return l
		}
	}
	return nil
}
