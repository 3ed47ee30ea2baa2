package replica

import (
	"context"
	"io"
	"net"
	"slices"
	"sync/atomic"
	"time"

	"github.com/priomq/priomq/internal/cluster/mesh"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/router"
)

// The first byte on a connection between two nodes says whose it is.
const (
	forLog    = 'l'
	forAlarms = 'a'
)

const (
	// takeoverTime bounds a CONNACK's wait for another node to end the connection with its id.
	takeoverTime = 250 * time.Millisecond
	// catchUpTime bounds a SUBACK's wait for another node to apply the subscription.
	catchUpTime = time.Second
)

// network is a consensus.Network. The log goes with the lowest level, so that it holds up no other.
type network struct{ node *mesh.Node }

func (n network) Dial(ctx context.Context, name string) (net.Conn, error) {
	var link *mesh.Link
	if !mesh.Poll(ctx, func() bool { link = n.node.LinkTo(name); return link != nil }) {
		return nil, ctx.Err()
	}
	conn := link.Dial(n.node.Levels() - 1)
	_, err := conn.Write([]byte{forLog})
	return conn, err
}

func (n network) Reachable() (names []string) {
	for _, l := range n.node.Links() {
		names = append(names, l.Peer.Name())
	}
	return names
}

// Holdings implements mesh.Sessions. The log says who has a session.
func (*Replica) Holdings() []mesh.Holding { return nil }

// BringsBetter implements mesh.Sessions. No session moves.
func (*Replica) BringsBetter(*router.Subscription, *message.Message) bool { return false }

// link is this package's end of a link to another node.
type link struct {
	*mesh.Link
	replica *Replica
	alarms  chan []byte
	queued  atomic.Int64 // their bytes
}

// Open implements mesh.Sessions.
func (r *Replica) Open(ml *mesh.Link) mesh.SessionLink {
	l := &link{Link: ml, replica: r, alarms: make(chan []byte, mostUnsentAlarms)}
	l.Go(l.accept)
	l.Go(l.sendAlarms)
	r.alarms.mu.Lock()
	defer r.alarms.mu.Unlock()
	r.alarms.links = append(r.alarms.links, l)
	return l
}

func (l *link) accept() {
	for conn, ok := l.Accept(); ok; conn, ok = l.Accept() {
		go l.serve(conn) // it may wait for the log, and the link's end must not
	}
}

func (l *link) serve(conn net.Conn) {
	var purpose [1]byte
	if _, _ = io.ReadFull(conn, purpose[:]); purpose[0] == forLog {
		l.replica.log.Serve(conn)
		return
	}
	if purpose[0] == forAlarms {
		l.receiveAlarms(conn)
	}
	_ = conn.Close()
}

func (*link) Contest(mesh.Holding) <-chan struct{} { return nil }

func (*link) Arriving(message.Delivery) {}

func (l *link) Answer(c mesh.Call) (r mesh.Result) {
	switch c.Verb {
	case mesh.AskLeave:
		fault := router.TakenOver
		if c.Yes {
			fault = router.Removed
		}
		l.yield(c.Index, fault)
	case mesh.AskApplied:
		ctx, cancel := context.WithTimeout(l.Context(), catchUpTime)
		defer cancel()
		// A node that is still catching up puts every message into the log.
		r.Yes = mesh.Poll(ctx, func() bool { return l.replica.behind.Load() || l.replica.machine().Index() >= c.Index })
	default:
	}
	return r
}

// yield ends a connection whose client has gone to the other node. It returns once the
// acknowledgements and the will are in the log, and the will is on that node too.
func (l *link) yield(epoch uint64, fault *wire.Fault) {
	l.replica.expel(epoch, fault)
	l.replica.flush(takeoverTime)
	l.replica.node.Drain(takeoverTime, l.Peer.Name(), mesh.AllLevels)
}

// expel ends a connection on this node, and waits a moment for it.
func (r *Replica) expel(epoch uint64, fault *wire.Fault) {
	if c := r.connection(epoch); c != nil {
		c.kick(fault)
		select {
		case <-c.left:
		case <-time.After(takeoverTime):
		}
	}
}

func (l *link) Close() {
	a := &l.replica.alarms
	a.mu.Lock()
	defer a.mu.Unlock()
	a.links = slices.DeleteFunc(a.links, func(other *link) bool { return other == l })
}

// askToLeave has another node end a connection, and waits a moment for it.
func (r *Replica) askToLeave(node string, epoch uint64, removed bool) {
	if l := r.node.LinkTo(node); l != nil && !l.Lagging() {
		ctx, cancel := context.WithTimeout(r.ctx, takeoverTime)
		defer cancel()
		l.AskUntil(ctx, mesh.Call{Verb: mesh.AskLeave, Index: epoch, Yes: removed})
	}
}

// awaitOthers waits, for a bounded time, until the nodes in reach have applied the log up to an index.
// Each decides by its own copy whether a message needs the log.
func (r *Replica) awaitOthers(index uint64) {
	mesh.AskAll(r.node.KeepingUp(), catchUpTime, mesh.Call{Verb: mesh.AskApplied, Index: index})
}
