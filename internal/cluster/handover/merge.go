package handover

import (
	"context"
	"time"

	"github.com/priomq/priomq/internal/cluster/mesh"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/router"
	"github.com/priomq/priomq/internal/stats"
)

const (
	mergeTries = 120
	mergePause = 500 * time.Millisecond
)

// merge sends the backlog of this node's session to the other node's, which was begun while this one was out of reach.
func (l *link) merge(winner mesh.Holding) {
	for range mergeTries {
		if !l.loses(l.Link, winner) || !l.claims.taken(winner.ID) && l.tryMerge(winner) {
			return
		}
		select {
		case <-time.After(mergePause):
		case <-l.Context().Done():
			return
		}
	}
}

// doubtTime is how long after a subscription another node may still not know of it.
const doubtTime = time.Second

// absorb adds what waited for an older session with an id, on a node that was out of
// reach, to the one here. It leaves out, and counts, what this one has had too.
func (d *Directory) absorb(into mesh.Holding, page []message.Delivery, otherStarted time.Time) (ok bool) {
	table := d.router.Lock()
	s := table.Get(into.ID)
	ok = s != nil && recordOf(s).cleaned <= into.Cleaned && table.Allows(s, into.User, into.Grant)
	table.Unlock()
	if !ok {
		return false
	}
	var added, leftOut []message.Delivery
	for _, m := range page {
		if d.hasHad(s, m, otherStarted) {
			leftOut = append(leftOut, m)
		} else {
			added = append(added, m)
		}
	}
	if d.router.Deliver(s, added) != nil {
		return false // the page will come again
	}
	for _, m := range leftOut {
		d.ledger.Drop(stats.SessionEnded, m.Level, into.ID)
	}
	return true
}

// hasHad tells whether a session is taken to have had its own copy of a message.
// Where that is in doubt, it has at QoS 2, and has not at QoS 1.
func (d *Directory) hasHad(s *router.Session, m message.Delivery, otherStarted time.Time) bool {
	switch {
	case m.Via != nil && m.Via.Share != "":
		return false
	case m.QoS == 1: // the other node may have been alone to see it
		return m.Received.Before(otherStarted) && d.router.SubscribedAt(s, m.Topic, m.Received.Add(-doubtTime))
	default:
		return d.router.SubscribedAt(s, m.Topic, m.Received)
	}
}

func (l *link) tryMerge(winner mesh.Holding) (done bool) {
	ctx, cancel := context.WithTimeout(l.Context(), claimTime)
	defer cancel()
	mesh.Poll(ctx, l.node.Complete) // the others may hold messages for the session too
	if !l.node.Fence(l.node.Name(), mesh.AllLevels, false) || !l.claims.take(winner.ID) {
		return false
	}
	defer l.claims.drop(winner.ID)
	leaving := l.surrender(winner)
	if leaving == nil {
		return true
	}
	defer func() { l.finish(leaving, done) }()
	send := func(page []message.Delivery) bool {
		r, _ := l.Ask(mesh.MoveTime, mesh.Call{Verb: mesh.AskMerge, Session: winner, Page: page, Started: l.node.Started})
		return r.Yes
	}
	var unanswered []message.Delivery
	for _, flight := range leaving.state.Flights {
		if flight.QoS == 1 { // at QoS 2 the client may have it, and no new session could tell
			unanswered = append(unanswered, flight.Delivery)
		}
	}
	if !send(unanswered) {
		return false
	}
	for _, flight := range leaving.state.Flights {
		if flight.QoS == 2 && !flight.Released {
			l.ledger.Drop(stats.SessionEnded, flight.Level, winner.ID)
		}
	}
	l.cut(leaving)
	outbox := leaving.session.Outbox()
	for level := range l.ledger.Levels {
		for mark := outbox.Mark(); ; outbox.Settle(true) {
			if page, ok := l.lend(outbox, level, mark); !ok || len(page) > 0 && !send(page) {
				return false
			} else if len(page) == 0 {
				break
			}
		}
	}
	return true
}
