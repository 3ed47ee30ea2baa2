package handover

import (
	"context"
	"math"
	"sync"

	"github.com/priomq/priomq/control"
	"github.com/priomq/priomq/internal/cluster/mesh"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/router"
)

// departure is a session that is leaving this node.
type departure struct {
	session *router.Session
	state   *router.State

	mu    sync.Mutex // a call that was given up may still be at work when the next comes
	ended bool
	mark  uint64
}

// surrender ends the connection of a session that has lost to another node's. It
// returns the session if the winner is entitled to it, and else ends it.
func (d *Directory) surrender(winner mesh.Holding) (leaving *departure) {
	defer func() {
		if leaving != nil {
			d.forwardLater(winner, leaving.state.Subscriptions)
		}
	}()
	table := d.router.Lock()
	defer table.Unlock()
	for s := table.Get(winner.ID); s != nil && holdingOf(s).Stamp <= winner.Stamp; s = table.Get(winner.ID) {
		if client, _, _ := s.Client(); client != nil {
			table.Evict(s)
		} else if voids(table, winner, s) {
			table.End(s)
		} else {
			r := recordOf(s)
			r.cleaned, r.cleanedEarlier = 0, 0 // should it stay after all, it wants back what has left
			r.save(s)
			return &departure{session: s, state: table.Export(s)}
		}
	}
	return nil
}

// cut leaves the session's exchanges and jobs to the other node.
func (d *Directory) cut(leaving *departure) {
	table, s := d.router.Lock(), leaving.session
	defer table.Unlock()
	if table.Get(s.ID()) == s {
		recordOf(s).stamp = math.MinInt64 // the other node has the session now, even if it restarts
		recordOf(s).save(s)
		table.Yield(s)
	}
}

// finish ends a surrendered session if its backlog has arrived, and else lets it stay.
func (d *Directory) finish(leaving *departure, arrived bool) {
	s := leaving.session
	s.Outbox().Settle(arrived)
	table := d.router.Lock()
	defer table.Unlock()
	switch {
	case table.Get(s.ID()) != s:
	case arrived:
		table.End(s)
	default:
		table.Resume(s, leaving.state)
	}
}

func (l *link) depart(winner mesh.Holding) (state *router.State, busy bool) {
	// A node of an older release asks whatever the user's rights, and knows no refusal but this.
	if !l.mayTake(winner) || !l.claims.take(winner.ID) {
		return nil, true
	}
	leaving := l.surrender(winner)
	if leaving == nil {
		l.claims.drop(winner.ID)
		_, busy = l.holding(winner.ID) // it has just connected here again
		return nil, busy
	}
	l.leaving.Store(winner.ID, leaving)
	return leaving.state, false
}

func (l *link) continueDeparture(c mesh.Call) (page []message.Delivery, ok bool) {
	found, ok := l.leaving.Load(c.Session.ID)
	if !ok || c.Level < 0 || c.Level >= len(l.ledger.Levels) {
		return nil, false
	}
	leaving := found.(*departure)
	leaving.mu.Lock()
	defer leaving.mu.Unlock()
	switch outbox := leaving.session.Outbox(); {
	case leaving.ended:
		return nil, false
	case c.Verb == mesh.AskCut:
		l.cut(leaving)
		leaving.mark = outbox.Mark()
	case c.Verb == mesh.AskFetch:
		outbox.Settle(true)
		return l.lend(outbox, c.Level, leaving.mark)
	default:
		if c.Yes { // unlike a merge, a move brings the subscriptions along
			outbox.Moved()
		}
		l.finish(leaving, c.Yes)
		leaving.ended = true
		l.leaving.Delete(c.Session.ID)
		l.claims.drop(c.Session.ID)
		_ = l.router.Sync() // if it fails, a restart brings the session back to be merged
	}
	return nil, true
}

// lend returns the next page of a level, which is empty at its end.
func (l *link) lend(outbox *control.Outbox, level int, mark uint64) (page []message.Delivery, ok bool) {
	ctx, cancel := context.WithTimeout(l.Context(), mesh.MoveTime)
	defer cancel()
	ok = mesh.Poll(ctx, func() (more bool) {
		page, more = outbox.Lend(level, mark)
		return len(page) > 0 || !more
	})
	return page, ok
}
