// Package replica keeps the sessions of a cluster on a majority of its voters, so that they outlive any one node.
//
// Every node applies one log (package consensus) to its own copy of the sessions (package machine). The router holds
// a persistent session only while its client is connected, and this package feeds its outbox from that copy. QoS 0,
// and all that is for clean sessions and bridges, goes by the mesh as it does without voters.
//
// Locks nest in this order: the router's, journal.moving, alarms.mu, journal.opening, an outbox's, journal.mu, Replica.mu.
package replica

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/priomq/priomq/internal/cluster/mesh"
	"github.com/priomq/priomq/internal/cluster/replica/consensus"
	"github.com/priomq/priomq/internal/cluster/replica/machine"
	"github.com/priomq/priomq/internal/memory"
	"github.com/priomq/priomq/internal/router"
	"github.com/priomq/priomq/internal/stats"
	"github.com/priomq/priomq/internal/store"
)

const (
	// Folder is where in storage.path a node keeps its part.
	Folder = "replica"
	// settleTime bounds how long a starting node keeps its clients waiting for the log.
	settleTime = 2 * time.Second
	// leaveTime bounds how long a stopping node waits for its last commands.
	leaveTime = 3 * time.Second
)

// Options describe a replica.
type Options struct {
	Name   string
	Voters []string
	// Storage is that of the node's own store, beside which the replica has another.
	Storage store.Options
	Limits  machine.Limits
	// OfflineSessions and SessionMemory bound the sessions of the whole cluster.
	OfflineSessions int
	SessionMemory   int64
	PacketMemory    *memory.Budget

	Node   *mesh.Node
	Router *router.Router
	Ledger *stats.Ledger
	Log    zerolog.Logger
}

// Replica is a router.Directory and router.Log for a mesh, and that mesh's Sessions.
type Replica struct {
	options      Options
	node         *mesh.Node
	router       *router.Router
	log          *consensus.Log
	state        state
	alarms       alarms
	ids          idLocks
	importer     importer
	reservations reservations
	epochs       atomic.Uint64 // starts at random, so that no two connections in the cluster share one

	available, behind, crowded atomic.Bool // see noteState
	rewound, stopping          atomic.Bool
	work                       chan struct{}

	ctx     context.Context
	stop    context.CancelFunc
	running sync.WaitGroup

	mu          sync.Mutex
	run         uint64
	proposals   proposals
	quorum      quorum
	joining     bool // an Up is on its way
	byID        map[string]*connection
	byEpoch     map[uint64]*connection
	subscribing map[*journal]struct{} // those with a subscription on its way into the log
}

// Open reads this node's copy, and starts its part in the log. Call it before the node joins the mesh.
func Open(options Options) (*Replica, error) {
	r := &Replica{
		options: options, node: options.Node, router: options.Router, work: make(chan struct{}, 1),
		byID: map[string]*connection{}, byEpoch: map[uint64]*connection{}, subscribing: map[*journal]struct{}{},
	}
	r.epochs.Store(rand.Uint64N(1<<62) + 1)
	unreplicated := r.importer.prepare(r)
	folder := filepath.Join(options.Storage.Folder, Folder)
	if err := r.open(folder); options.Storage.Repair && isDamage(err) {
		return startBlank(options, err)
	} else if err != nil {
		return nil, fmt.Errorf("the replica in %s: %w", folder, err)
	}
	r.router.Replicate(r)
	r.ctx, r.stop = context.WithCancel(context.Background())
	r.running.Go(func() { r.importer.run(unreplicated) })
	r.running.Go(r.submit)
	r.running.Go(r.tick)
	r.running.Go(r.moveStranded)
	return r, nil
}

func (r *Replica) open(folder string) (err error) {
	if err := r.state.open(r); err != nil {
		return err
	}
	r.startRun()
	r.log, err = consensus.Open(consensus.Options{
		Name: r.options.Name, Voters: r.options.Voters, Folder: folder,
		State: &r.state, Network: network{r.node}, Resend: r.resend, PacketMemory: r.options.PacketMemory, Log: r.options.Log,
	})
	if err != nil {
		return errors.Join(err, r.state.close())
	}
	return nil
}

func (r *Replica) tick() {
	ticker := time.NewTicker(tickPause)
	defer ticker.Stop()
	revisions := reviser{Replica: r}
	for duties := (&leader{Replica: r}); ; {
		select {
		case <-ticker.C:
			r.watchQuorum()
			revisions.tick()
			duties.tick()
		case <-r.ctx.Done():
			return
		}
	}
}

// Settle waits a moment for the node to catch up.
func (r *Replica) Settle(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, settleTime)
	defer cancel()
	mesh.Poll(ctx, func() bool { return r.Joined() && r.importer.done() })
}

// HandOver makes another voter the leader, if this node is. It precedes the end of the node's connections.
func (r *Replica) HandOver() {
	r.stopping.Store(true)
	r.log.HandOver()
}

// Failed yields the error after which this node cannot follow the log, and must stop.
func (r *Replica) Failed() <-chan error { return r.state.failed }

// Close commits the ends of this node's connections, all of which must have left.
func (r *Replica) Close() error {
	r.flush(leaveTime)
	r.stop()
	err := r.log.Close()
	r.running.Wait()
	r.mu.Lock()
	r.quorum.lost = true
	r.mu.Unlock()
	r.abandon()
	return errors.Join(err, r.state.close())
}
