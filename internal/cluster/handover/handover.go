// Package handover gives each client id one session in the whole cluster. A session
// moves to the node that its client connects to, and two that a partition has made are merged.
package handover

import (
	"sync"
	"sync/atomic"

	"github.com/rs/zerolog"

	"github.com/priomq/priomq/internal/cluster/mesh"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/router"
	"github.com/priomq/priomq/internal/stats"
)

// Directory is a router.Directory for a mesh, and that mesh's Sessions.
type Directory struct {
	node   *mesh.Node
	router *router.Router
	ledger *stats.Ledger
	log    zerolog.Logger
	claims claims

	mu    sync.Mutex
	peers map[*mesh.Peer]*peer
}

// New returns a directory, which needs no closing, for a router that has been restored.
func New(node *mesh.Node, r *router.Router, ledger *stats.Ledger, log zerolog.Logger) *Directory {
	table := r.Lock()
	defer table.Unlock()
	for s := range table.All() {
		node.Clock.Observe(recordOf(s).stamp)
	}
	return &Directory{node: node, router: r, ledger: ledger, log: log}
}

// Holdings implements mesh.Sessions.
func (d *Directory) Holdings() (all []mesh.Holding) {
	table := d.router.Lock()
	defer table.Unlock()
	for s := range table.All() {
		if !router.IsOwn(s.ID()) {
			all = append(all, holdingOf(s))
		}
	}
	return all
}

// holding returns one session, if it is here.
func (d *Directory) holding(id string) (h mesh.Holding, ok bool) {
	table := d.router.Lock()
	defer table.Unlock()
	if s := table.Get(id); s != nil {
		return holdingOf(s), true
	}
	return h, false
}

// has tells whether a session is here, and whether it can have no successor
// elsewhere that this node has missed, as one from before its start can.
func (d *Directory) has(id string) (here, current bool) {
	table := d.router.Lock()
	defer table.Unlock()
	s := table.Get(id)
	return s != nil, s != nil && recordOf(s).stamp > 0 && !recordOf(s).restored
}

// BringsBetter implements mesh.Sessions.
func (*Directory) BringsBetter(sub *router.Subscription, m *message.Message) bool {
	r, _ := sub.Session().Tag.Load().(*record)
	return r != nil && m.QoS < min(r.brought[sub.Filter], sub.QoS) && m.Received.Before(sub.Since)
}

// link is this package's end of a link to another node.
type link struct {
	*mesh.Link
	*Directory
	peer     *peer
	caughtUp atomic.Bool // what the node had queued before this link has arrived
	leaving  sync.Map    // of *departure, by id: the sessions that it is fetching
}

// Open implements mesh.Sessions.
func (d *Directory) Open(ml *mesh.Link) mesh.SessionLink {
	l := &link{Link: ml, Directory: d, peer: d.currentPeers()[ml.Peer]}
	l.peer.link.Store(l)
	l.Go(l.awaitBacklog)
	return l
}

// Answer implements mesh.SessionLink.
func (l *link) Answer(c mesh.Call) (r mesh.Result) {
	switch id := c.Session.ID; c.Verb {
	case mesh.AskClaim:
		r.Busy = l.claims.taken(id)
		holding, here := l.holding(id)
		r.Stamp, r.Yes = holding.Stamp, here
		r.Denied = here && !l.mayTake(c.Session)
	case mesh.AskTakeOver:
		l.yield(c.Session)
	case mesh.AskTake:
		r.Luggage, r.Busy = l.depart(c.Session)
	case mesh.AskCut, mesh.AskFetch, mesh.AskFinish:
		r.Page, r.Yes = l.continueDeparture(c)
	case mesh.AskMerge:
		if l.claims.take(id) {
			r.Yes = l.absorb(c.Session, c.Page, c.Started)
			l.claims.drop(id)
		}
	case mesh.AskFollow:
		r.Yes = l.follow(c)
	}
	return r
}

// Close implements mesh.SessionLink.
func (l *link) Close() {
	l.peer.link.Store(nil)
	for id := range l.leaving.Range {
		l.continueDeparture(mesh.Call{Verb: mesh.AskFinish, Session: mesh.Holding{ID: id.(string)}})
	}
}
