package replica

import (
	"maps"
	"slices"

	"github.com/priomq/priomq/internal/cluster/replica/machine"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/router"
	"github.com/priomq/priomq/internal/store"
)

// connection is a client on this node, as the log knows it or is to.
type connection struct {
	replica    *Replica
	hello      router.Hello
	header     store.Header
	cleanStart bool
	persistent bool
	left       chan struct{}
	client     *router.Client // once it has its session

	// Guarded by Replica.mu.
	journal *journal // of a persistent session, once its Connect is applied
	epoch   uint64   // 0 unless a Connect for it has been proposed
	seen    uint64
	serving bool        // it has its session in the router
	fault   *wire.Fault // that it was kicked with, or is to be once it is serving
	// owedWill is one that it has left with, which the log sends if it takes the Connect.
	owedWill *message.Message
}

// register proposes the connection's Connect. That of a clean session is put off while there is no quorum.
func (c *connection) register(seen uint64) <-chan registration {
	r, answer := c.replica, make(chan registration, 1)
	r.mu.Lock()
	defer r.mu.Unlock()
	if c.seen, r.byID[c.header.ID] = seen, c; r.quorum.lost && c.persistent {
		answer <- refused
	} else if !r.quorum.lost {
		c.proposeConnect(answer)
	}
	return answer
}

// proposeConnect needs Replica.mu.
func (c *connection) proposeConnect(answer chan<- registration) {
	r, epoch := c.replica, c.replica.epochs.Add(1)
	c.epoch, r.byEpoch[epoch] = epoch, c
	p := proposal{command: &machine.Connect{Epoch: epoch, Seen: c.seen, CleanStart: c.cleanStart, Header: c.header, Tier: r.router.Groups().Tier()}}
	p.applied = func(o *machine.Outcome) { answer <- c.registered(epoch, o) }
	if c.persistent {
		p.abandoned = func(bool) { answer <- refused }
	}
	if will := c.header.Will; will != nil {
		p.bytes = will.Cost()
	}
	r.add(p, false)
}

// registered is told what the machine made of a Connect.
func (c *connection) registered(epoch uint64, o *machine.Outcome) registration {
	r := c.replica
	if !o.Stale {
		if c.persistent {
			j := newJournal(c, epoch, o)
			r.mu.Lock()
			defer r.mu.Unlock()
			c.journal = j
		}
		return granted
	}
	node, _ := r.machine().Node(r.options.Name)
	r.mu.Lock()
	delete(r.byEpoch, epoch)
	owedWill := c.owedWill
	c.epoch = 0
	r.mu.Unlock()
	switch {
	case node.Up:
		c.kick(router.TakenOver)
		return outdated
	case c.persistent:
		return refused
	case owedWill != nil:
		go r.router.AnnounceWill(*owedWill) // the router's lock may wait for this goroutine
	}
	return granted // registerAll tries again
}

// registerAll tells the log of the clean sessions that began without it.
func (r *Replica) registerAll() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, c := range r.byID {
		if c.epoch == 0 && !c.persistent && c.fault == nil {
			c.proposeConnect(make(chan registration, 1))
		}
	}
}

// orphan is for a connection that the cluster has taken for ended. One with a
// persistent session or a will must connect again. Any other is registered anew.
func (c *connection) orphan() {
	r := c.replica
	r.mu.Lock()
	known, stays := c.epoch != 0, !c.persistent && c.header.Will == nil
	if known && stays {
		delete(r.byEpoch, c.epoch)
		c.epoch = 0
	}
	if r.mu.Unlock(); known && !stays {
		c.kick(&wire.Fault{Code: wire.Busy, Reason: "this node was out of touch with the cluster, which has ended the connection; connect again"})
	}
}

func (c *connection) kick(fault *wire.Fault) {
	c.replica.mu.Lock()
	now := c.serving && c.fault == nil
	if c.fault == nil {
		c.fault = fault
	}
	if c.replica.mu.Unlock(); now {
		c.hello.Kick(fault)
	}
}

// opened passes on a kick that came before the connection had its session.
func (c *connection) opened() {
	c.replica.mu.Lock()
	fault := c.fault
	c.serving = true
	if c.replica.mu.Unlock(); fault != nil {
		c.hello.Kick(fault)
	}
}

// leave is the connection's last call.
func (c *connection) leave(expiry uint32, withWill bool) {
	r := c.replica
	var will *message.Message
	var allowed bool
	if withWill {
		will, allowed = c.lastWill()
	}
	r.mu.Lock()
	j, known := c.journal, c.epoch != 0
	withWill = will != nil
	// Without a Connect in the log, it was displaced by a later one, or there is no quorum.
	sendsWill := withWill && !known && (c.fault == nil || r.quorum.lost)
	if known && allowed {
		c.owedWill = will
	}
	if known && withWill && (will != c.header.Will || !allowed) {
		r.add(revision(&machine.Revise{Epoch: c.epoch, Will: will, WillDenied: !allowed}), false)
	}
	if known {
		// The client has not chosen to go, and may be resuming on another node.
		keepsKey := !c.serving || c.fault != nil || r.quorum.lost || r.stopping.Load()
		r.add(proposal{command: &machine.Leave{Epoch: c.epoch, Expiry: r.router.Expiry(c.header.ID, expiry), WithWill: withWill, KeepsKey: keepsKey}}, false)
	}
	delete(r.byEpoch, c.epoch)
	if r.byID[c.header.ID] == c { // see Enrol
		delete(r.byID, c.header.ID)
	}
	delete(r.subscribing, j)
	r.mu.Unlock()
	if sendsWill && allowed {
		r.router.AnnounceWill(*will)
	} else if sendsWill {
		r.router.DenyWill(will)
	}
	close(c.left)
}

func (r *Replica) connection(epoch uint64) *connection {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.byEpoch[epoch]
}

// journal returns that of a connection on this node, or nil.
func (r *Replica) journal(epoch uint64) *journal {
	r.mu.Lock()
	defer r.mu.Unlock()
	if c := r.byEpoch[epoch]; c != nil {
		return c.journal
	}
	return nil
}

func (r *Replica) allConnections() []*connection {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Collect(maps.Values(r.byID))
}

func (r *Replica) subscribers() []*journal {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Collect(maps.Keys(r.subscribing))
}
