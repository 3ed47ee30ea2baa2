package handover

import (
	"context"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/priomq/priomq/internal/cluster/mesh"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/router"
)

const (
	// takeoverTime bounds a CONNACK's wait for other nodes to end connections with its id.
	takeoverTime = 250 * time.Millisecond
	// claimTime bounds its wait for a session that is on the move.
	claimTime = 5 * time.Second
)

// claims are the ids whose sessions this node is looking for, taking in or giving up.
// A node claims an id and then asks whether any other has, so two never go ahead.
type claims struct {
	mu  sync.Mutex
	ids map[string]claim
}

type claim struct {
	holders int
	open    bool // the session is here, so this node's connections may share the claim
}

func (c *claims) take(id string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ids == nil {
		c.ids = map[string]claim{}
	}
	_, taken := c.ids[id]
	if !taken {
		c.ids[id] = claim{holders: 1}
	}
	return !taken
}

// open adds a holder to the caller's claim, and lets others join.
func (c *claims) open(id string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.ids[id] = claim{c.ids[id].holders + 1, true}
}

func (c *claims) join(id string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	held := c.ids[id]
	if held.open {
		c.ids[id] = claim{held.holders + 1, true}
	}
	return held.open
}

func (c *claims) taken(id string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.ids[id].holders > 0
}

func (c *claims) drop(id string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if held := c.ids[id]; held.holders > 1 {
		c.ids[id] = claim{held.holders - 1, held.open}
	} else {
		delete(c.ids, id)
	}
}

// Connect implements router.Directory. It fetches the session from the
// node that has it, and ends any other connection with its id.
func (d *Directory) Connect(hello router.Hello) (*router.Client, bool, *wire.Fault) {
	if d.deniedElsewhere(hello) {
		return nil, false, router.NotEntitled
	}
	if !hello.CleanStart && !d.bringHere(hello) {
		return nil, false, &wire.Fault{Code: wire.Busy, Reason: "the session is moving between two nodes; try again"}
	}
	hello.Granted = func(s *router.Session) {
		r := recordOf(s)
		if r.stamp, r.restored = d.node.Clock.Next(), false; hello.CleanStart {
			r.cleaned = r.stamp
		}
		r.save(s)
	}
	client, resumed, refusal := d.router.Connect(hello)
	holding, ok := d.holding(hello.ID)
	if !hello.CleanStart {
		d.claims.drop(hello.ID)
	}
	if ok && refusal == nil {
		d.takeOver(holding)
	}
	return client, resumed, refusal
}

// wanted returns the session that a CONNECT asks for.
func wanted(hello router.Hello) mesh.Holding {
	return mesh.Holding{ID: hello.ID, User: hello.User, Grant: hello.Grant, KnowsGrants: true}
}

// deniedElsewhere tells whether another node has a session with the id that the user may not take.
func (d *Directory) deniedElsewhere(hello router.Hello) bool {
	if !d.router.Restricted(hello.Grant) {
		return false
	}
	if _, current := d.has(hello.ID); current {
		return false
	}
	ctx, cancel := context.WithTimeout(context.Background(), takeoverTime)
	defer cancel()
	call := mesh.Call{Verb: mesh.AskClaim, Session: wanted(hello)}
	var asking sync.WaitGroup
	var denied atomic.Bool
	for _, l := range d.node.KeepingUp() {
		asking.Go(func() {
			var r mesh.Result
			if hello.CleanStart {
				r, _ = l.AskUntil(ctx, call)
			} else {
				r, _ = l.Ask(mesh.AskTime, call)
			}
			denied.CompareAndSwap(false, r.Denied)
		})
	}
	asking.Wait()
	return denied.Load()
}

// takeOver tells all nodes of a connection, and waits a moment for them to end theirs.
func (d *Directory) takeOver(winner mesh.Holding) {
	ctx, cancel := context.WithTimeout(context.Background(), takeoverTime)
	defer cancel()
	var asking sync.WaitGroup
	for _, l := range d.node.Links() {
		if l.Lagging() {
			l.Announce([]mesh.Holding{winner})
		} else {
			asking.Go(func() { l.AskUntil(ctx, mesh.Call{Verb: mesh.AskTakeOver, Session: winner}) })
		}
	}
	asking.Wait()
}

// yield returns once the connection that has lost is gone, and its will is on the winner's
// node. The will could otherwise come after, and undo, what the new connection publishes.
func (l *link) yield(winner mesh.Holding) {
	if left := l.Contest(winner); left != nil {
		select {
		case <-left:
			l.node.Drain(takeoverTime, l.Peer.Name(), mesh.AllLevels)
		case <-time.After(takeoverTime):
		}
	}
}

// bringHere makes sure that no node in reach has a later session with the id. If it succeeds, the caller holds the claim.
func (d *Directory) bringHere(hello router.Hello) bool {
	for began, pause := time.Now(), time.Millisecond; ; pause = min(2*pause, 100*time.Millisecond) {
		last := time.Since(began) >= claimTime
		if taken := d.claims.take(hello.ID); taken || d.claims.join(hello.ID) {
			if here, current := d.has(hello.ID); current || here && last || taken && d.lookFor(wanted(hello)) {
				return true
			}
			d.claims.drop(hello.ID)
		}
		if last {
			return false
		}
		time.Sleep(pause + rand.N(pause))
	}
}

// lookFor fetches a session if another node has it. It fails if a node is busy with
// the id, or if this node's own session has yet to be merged into a later one.
func (d *Directory) lookFor(session mesh.Holding) bool {
	var holder *mesh.Link
	var latest int64
	for l, r := range mesh.AskAll(d.node.KeepingUp(), mesh.AskTime, mesh.Call{Verb: mesh.AskClaim, Session: session}) {
		if r.Busy {
			return false
		} else if r.Yes && (holder == nil || r.Stamp > latest) {
			holder, latest = l, r.Stamp
		}
	}
	if holder == nil {
		return true
	}
	if _, here := d.holding(session.ID); here {
		return !d.loses(holder, mesh.Holding{ID: session.ID, Stamp: latest})
	}
	return d.bring(holder, session)
}

// Contest gives up this node's session if the other node's, with the same id, is later and its user may take it.
// If that ends a connection, it returns a channel that is closed when it is gone.
func (l *link) Contest(theirs mesh.Holding) (left <-chan struct{}) {
	l.node.Clock.Observe(theirs.Stamp)
	l.withdrawWill(theirs)
	if !l.loses(l.Link, theirs) {
		return nil
	}
	if !theirs.Refusal && !l.mayTake(theirs) {
		l.refuse(theirs)
		return nil
	}
	left, owed := l.displace(theirs)
	if _, fetching := l.leaving.Load(theirs.ID); owed && !fetching {
		l.Go(func() { l.merge(theirs) })
	}
	return left
}

// withdrawWill cancels the will that this node found in its store for a client that has since connected to another.
func (d *Directory) withdrawWill(theirs mesh.Holding) {
	if theirs.Stamp > 0 && !theirs.Refusal {
		table := d.router.Lock()
		defer table.Unlock()
		table.WithdrawWill(theirs.ID, theirs.User, theirs.Grant, time.Unix(0, theirs.Stamp))
	}
}

// mayTake tells whether a login on the other node may have the session here with its id.
// A node that knows no grants gets no session that has one: it would serve its subscriptions without that limit.
func (l *link) mayTake(theirs mesh.Holding) bool {
	if ours, _ := l.holding(theirs.ID); ours.Grant != "" && !theirs.KnowsGrants {
		return false
	}
	return l.router.MayTake(theirs.ID, theirs.User, theirs.Grant)
}

// refuse ends a session that the other node has granted without this one's word, being of an older release or
// out of reach. To any release it looks like a clean start just after that session's, which no later one minds.
func (l *link) refuse(theirs mesh.Holding) {
	if ours, here := l.holding(theirs.ID); here {
		ours.Stamp, ours.Cleaned, ours.Refusal = theirs.Stamp+1, max(theirs.Stamp+1, 1), true
		l.Announce([]mesh.Holding{ours})
		l.log.Warn().Str("client", theirs.ID).Str("user", theirs.User).Str("node", l.Peer.Name()).
			Msg("a session on another node is ended, as its user has no right to the one here with the same client id")
	}
}

// loses tells whether this node has a session that is earlier than the one at the other end of a link.
func (d *Directory) loses(l *mesh.Link, theirs mesh.Holding) bool {
	ours, ok := d.holding(theirs.ID)
	return ok && (ours.Stamp < theirs.Stamp || ours.Stamp == theirs.Stamp && d.node.Name() > l.Peer.Name())
}

// displace ends the connection of a session that has lost, if it has one. The
// session ends too, unless its backlog is owed to the winner.
func (d *Directory) displace(winner mesh.Holding) (left <-chan struct{}, owed bool) {
	var client *router.Client
	table := d.router.Lock()
	if s := table.Get(winner.ID); s != nil && holdingOf(s).Stamp <= winner.Stamp {
		client, _, _ = s.Client()
		r := recordOf(s)
		if r.void = r.void || voids(table, winner, s); r.void {
			table.End(s)
		}
		owed = !r.void
	}
	if table.Unlock(); client != nil {
		left = client.TakeOver()
	}
	return left, owed
}
