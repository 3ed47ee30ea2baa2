package handover

import (
	"time"

	"github.com/priomq/priomq/control"
	"github.com/priomq/priomq/internal/cluster/mesh"
	"github.com/priomq/priomq/internal/router"
)

// A session moves while messages for it keep coming. The new node subscribes first, so
// for a moment both nodes get them. Then, level by level, it waits until all that was
// published before has reached the old node, has that node cut its backlog there, waits
// until its own copies of that backlog are in, and fetches the rest, which goes first.
// The old node keeps each page until the new one has it on disk.

// bring takes a session from the other node, and fails if that is busy with it. The caller has the claim.
func (d *Directory) bring(l *mesh.Link, session mesh.Holding) bool {
	session.Stamp = d.node.Clock.Next()
	r := d.take(l, session)
	if r.Luggage == nil {
		return !r.Busy
	}
	outbox := d.admit(session, r.Luggage)
	if outbox == nil { // a clean start has come between
		l.Ask(mesh.AskTime, mesh.Call{Verb: mesh.AskFinish, Session: session})
		return true
	}
	d.claims.open(session.ID)
	go func() {
		defer d.claims.drop(session.ID)
		d.adopt(l, session, outbox)
	}()
	return true
}

// admit makes the session, unless its id has one by then. The other nodes send what it
// matches a moment earlier, which is passed over: its old node has that too.
func (d *Directory) admit(session mesh.Holding, state *router.State) *control.Outbox {
	r := &record{stamp: session.Stamp, brought: map[string]byte{}}
	for filter, options := range state.Subscriptions {
		if pattern, ok := router.Pattern(filter); ok && pattern == filter {
			r.brought[filter] = options.QoS
			d.node.Subscribed(filter, options.QoS, +1)
			defer d.node.Subscribed(filter, options.QoS, -1)
		}
	}
	d.node.Fence(d.node.Name(), mesh.AllLevels, true) // or a message that the client already has could still come here
	table := d.router.Lock()
	defer table.Unlock()
	if table.Get(session.ID) != nil {
		return nil
	}
	s := table.Import(session.ID, state, r)
	r.save(s)
	return s.Outbox()
}

// take asks for a session's state. If that comes too late, the other node is told to keep the session.
func (d *Directory) take(l *mesh.Link, session mesh.Holding) mesh.Result {
	answered, gaveUp := make(chan mesh.Result), make(chan struct{})
	defer close(gaveUp)
	go func() {
		r, _ := l.AskUntil(l.Context(), mesh.Call{Verb: mesh.AskTake, Session: session})
		select {
		case answered <- r:
		case <-gaveUp:
			if r.Luggage != nil {
				d.abandon(l, session)
			}
		}
	}()
	select {
	case r := <-answered:
		return r
	case <-time.After(claimTime):
		return mesh.Result{}
	}
}

// abandon ends a move that has failed. What is left of the session there is then merged into the one here.
func (d *Directory) abandon(l *mesh.Link, session mesh.Holding) {
	l.AskUntil(l.Context(), mesh.Call{Verb: mesh.AskFinish, Session: session})
	if holding, ok := d.holding(session.ID); ok {
		l.Announce([]mesh.Holding{holding})
	}
}

func (d *Directory) adopt(l *mesh.Link, session mesh.Holding, outbox *control.Outbox) {
	whole := d.router.Sync() == nil
	for level := range d.ledger.Levels {
		whole = whole && d.adoptLevel(l, session, level, outbox)
		outbox.EndAdoption(level)
	}
	if whole {
		l.AskUntil(l.Context(), mesh.Call{Verb: mesh.AskFinish, Session: session, Yes: true})
		return
	}
	d.log.Warn().Str("client", session.ID).Str("node", l.Peer.Name()).Msg("a session has arrived without all its backlog; the rest follows when it can")
	d.abandon(l, session)
}

func (d *Directory) adoptLevel(l *mesh.Link, session mesh.Holding, level int, outbox *control.Outbox) bool {
	if !d.node.Fence(l.Peer.Name(), level, false) {
		return false
	}
	if r, _ := l.Ask(mesh.MoveTime, mesh.Call{Verb: mesh.AskCut, Session: session, Level: level}); !r.Yes {
		return false
	}
	if !d.node.Fence(d.node.Name(), level, false) {
		return false
	}
	for {
		r, _ := l.Ask(mesh.MoveTime, mesh.Call{Verb: mesh.AskFetch, Session: session, Level: level})
		if !r.Yes || len(r.Page) == 0 {
			return r.Yes
		}
		if outbox.Adopt(r.Page); d.router.Sync() != nil {
			return false
		}
	}
}
