package handover

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/priomq/priomq/internal/cluster/mesh"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/topic"
	"github.com/priomq/priomq/internal/router"
)

// mostForwarded bounds the sessions whose messages are forwarded for one offline node.
const mostForwarded = 100_000

// peer holds the sessions that left this node while another was offline. That one still
// sends their messages here, and they are forwarded until it has caught up.
type peer struct {
	link  atomic.Pointer[link] // or nil
	count atomic.Int64

	mu     sync.Mutex
	filter topic.Tree[map[string]moved] // by client id
}

// moved is one subscription of such a session.
type moved struct {
	session mesh.Holding
	options router.Options
}

// currentPeers follows the mesh's list.
func (d *Directory) currentPeers() map[*mesh.Peer]*peer {
	d.mu.Lock()
	defer d.mu.Unlock()
	current := map[*mesh.Peer]*peer{}
	for _, p := range d.node.Peers() {
		current[p] = cmp.Or(d.peers[p], new(peer))
	}
	d.peers = current
	return current
}

// forwardLater notes where a session has gone, for the nodes that have not heard.
func (d *Directory) forwardLater(session mesh.Holding, subscriptions map[string]router.Options) {
	for _, p := range d.currentPeers() {
		if l := p.link.Load(); l == nil || !l.caughtUp.Load() {
			p.add(session, subscriptions)
		}
	}
}

func (p *peer) add(session mesh.Holding, subscriptions map[string]router.Options) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.count.Add(1) > mostForwarded {
		return
	}
	for filter, options := range subscriptions {
		if pattern, _ := router.Pattern(filter); pattern != filter || options.QoS == 0 {
			continue
		}
		sessions, known := p.filter.Get(filter)
		if !known {
			sessions = map[string]moved{}
			p.filter.Set(filter, sessions)
		}
		sessions[session.ID] = moved{session, options}
	}
}

// following returns one subscription for each session that would have got a message.
func (p *peer) following(m *message.Message) []moved {
	p.mu.Lock()
	defer p.mu.Unlock()
	found := map[string]moved{}
	p.filter.Filters(m.Topic, func(sessions map[string]moved) {
		for id, sub := range sessions {
			if sub.options.QoS > found[id].options.QoS && (!sub.options.NoLocal || m.Sender != id) {
				found[id] = sub
			}
		}
	})
	return slices.Collect(maps.Values(found))
}

func (p *peer) clear() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.count.Store(0)
	p.filter = topic.Tree[map[string]moved]{}
}

// Arriving sends a message that the other node queued during its absence after the
// sessions that have left since. It returns once they have it on disk.
func (l *link) Arriving(d message.Delivery) {
	if l.peer.count.Load() == 0 || d.QoS == 0 || d.Via != nil || d.Received.After(l.Opened) {
		return
	}
	for _, sub := range l.peer.following(d.Message) {
		forwarded := message.Delivery{Message: d.Message, QoS: min(d.QoS, sub.options.QoS), Retain: d.Message.Retain && sub.options.RetainAsPublished}
		if sub.options.ID != 0 {
			forwarded.Via = &message.Via{IDs: []uint32{sub.options.ID}}
		}
		if _, back := l.holding(sub.session.ID); !back {
			mesh.AskAll(l.node.KeepingUp(), mesh.AskTime, mesh.Call{Verb: mesh.AskFollow, Session: sub.session, Page: []message.Delivery{forwarded}})
		}
	}
}

// follow takes such a message, if the session is here and has not been started anew.
func (d *Directory) follow(c mesh.Call) bool {
	here, ok := d.holding(c.Session.ID)
	if !ok || cleanStart(here) > c.Session.Stamp {
		return false
	}
	here.User = c.Session.User
	return d.absorb(here, c.Page, c.Started)
}

// awaitBacklog ends the forwarding once all that the other node had queued has come.
func (l *link) awaitBacklog() {
	for l.Context().Err() == nil {
		if r, _ := l.AskUntil(l.Context(), mesh.Call{Verb: mesh.AskDrain, Name: l.node.Name(), Level: mesh.AllLevels}); r.Yes {
			l.caughtUp.Store(true)
			l.peer.clear()
			return
		}
		select {
		case <-l.Context().Done():
		case <-time.After(100 * time.Millisecond):
		}
	}
}
