package mesh

import (
	"strconv"
	"strings"

	"github.com/priomq/priomq/internal/cluster"
	"github.com/priomq/priomq/internal/group"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/router"
	"github.com/priomq/priomq/internal/store/enqueue"
)

// To the router another node is a recipient. It has a persistent session, a lane, for each level,
// so that no level waits for another. The first holds its subscriptions, and its tier as the user.

// Restore queues for the nodes that the store knows.
func (n *Node) Restore() {
	var stored []hello
	for s := range n.router.Sessions() {
		if rest, ok := strings.CutPrefix(s.ID, cluster.SessionPrefix); ok && strings.HasSuffix(rest, "/0") {
			stored = append(stored, hello{Name: strings.TrimSuffix(rest, "/0"), Tier: s.User})
		}
	}
	for _, h := range stored {
		n.meet(h)
	}
}

// openLanes starts to queue for the node, and tells whether its lanes were stored.
func (p *Peer) openLanes(tier string) (resumed bool) {
	n, prefix := p.node, cluster.SessionPrefix+p.name+"/"
	p.tier.Store(&tier)
	for level := range n.levels {
		// Own sessions are never refused.
		lane, found, _ := n.router.Connect(router.Hello{ID: prefix + strconv.Itoa(level), User: tier, Expiry: router.Forever, Kick: p.kick})
		lane.Stage = &inbound{node: n}
		lane.SkipLog()
		p.lanes, resumed = append(p.lanes, lane), resumed || found
	}
	p.publisher, p.workers = n.router.NewPublisher(), group.NewProxy(prefix+"0", p)
	p.lanes[0].Redirect(p, p.workers)
	return resumed
}

func (p *Peer) kick(fault *wire.Fault) {
	if l := p.current.Load(); l != nil {
		l.fail(fault)
	}
}

// closeLanes lets go of the lanes. Unless they are to be kept, what waits in them is dropped.
func (p *Peer) closeLanes(keep bool) {
	var expiry uint32
	if keep {
		expiry = router.Forever
	}
	for _, lane := range p.lanes {
		lane.Leave(expiry, false)
	}
}

// Name returns the node's.
func (p *Peer) Name() string { return p.name }

// Tier implements group.Node.
func (p *Peer) Tier() string { return *p.tier.Load() }

// Lane implements group.Node.
func (p *Peer) Lane(level int) enqueue.Queue { return p.lanes[level].Queue() }

// Hold implements group.Node.
func (p *Peer) Hold(id, key string, reserve bool) bool {
	l := p.node.LinkTo(p.name)
	if l == nil || l.Lagging() {
		return false
	}
	r, _ := l.Ask(AskTime, Call{Verb: askHold, Session: Holding{ID: id}, Name: key, Yes: reserve})
	return r.Yes
}

// hold is the other end of Peer.Hold.
func (n *Node) hold(id, key string, reserve bool) bool {
	table := n.router.Lock()
	s := table.Get(id)
	table.Unlock()
	return s != nil && s.Outbox().Load(0).Online && n.router.Groups().Hold(s.Worker(), key, reserve)
}
