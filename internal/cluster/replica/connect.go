package replica

import (
	"slices"
	"sync"
	"time"

	"github.com/priomq/priomq/internal/cluster/replica/machine"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/router"
	"github.com/priomq/priomq/internal/store"
)

// mostTries bounds how often a CONNECT starts over because its session has changed meanwhile.
const mostTries = 8

var (
	noQuorum  = &wire.Fault{Code: wire.Unavailable, Reason: noQuorumReason}
	contested = &wire.Fault{Code: wire.Busy, Reason: "other connections keep taking this client id; try again"}
	givenUp   = &wire.Fault{Code: wire.Unavailable, Reason: "the client has hung up before its CONNACK"}
)

// Connect implements router.Directory.
func (r *Replica) Connect(hello router.Hello) (*router.Client, bool, *wire.Fault) {
	if refusal := r.importer.admit(hello); refusal != nil {
		return nil, false, refusal
	}
	if hello.Unique && hello.Expiry == 0 && hello.Will == nil { // there is nothing for the cluster to know, but see Enrol
		return r.router.Connect(hello)
	}
	defer r.ids.lock(hello.ID)()
	for range mostTries {
		seen := r.machine().Describe(hello.ID)
		// While this node was frozen or cut off, the client may have gone on to another. It must not get a will there.
		if seen.Epoch != 0 && hello.Abandoned != nil && hello.Abandoned() {
			return nil, false, givenUp
		}
		c, refusal := r.admit(hello, seen)
		if refusal != nil {
			return nil, false, refusal
		}
		r.displace(hello.ID, seen.Holder)
		switch c.await(c.register(seen.Epoch)) {
		case granted:
			return c.open()
		case refused:
			c.leave(c.header.Expiry, false)
			return nil, false, noQuorum
		case outdated:
			c.leave(0, false)
		}
	}
	return nil, false, contested
}

// Enrol implements router.Log. It does without the id's lock, whose holder may be waiting for this connection to end.
func (r *Replica) Enrol(client *router.Client, hello router.Hello) (left func(expiry uint32, withWill bool)) {
	c := &connection{replica: r, hello: hello, header: r.router.HeaderOf(hello), cleanStart: true, left: make(chan struct{}), client: client, serving: true}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.byID[hello.ID] != nil { // another connection is taking the id
		return nil
	}
	if r.byID[hello.ID] = c; !r.quorum.lost {
		c.proposeConnect(make(chan registration, 1))
	}
	return c.leave
}

// admit judges a CONNECT against the session that this node knows of.
func (r *Replica) admit(hello router.Hello, seen machine.Description) (*connection, *wire.Fault) {
	header, policy, exists := r.router.HeaderOf(hello), r.router.Policy(), seen.Epoch != 0
	contents := func() ([]store.Subscription, bool) { return seen.Subscriptions, slices.Max(seen.Queued) > 0 }
	if exists && !policy.MayTake(&header, &seen.Header, contents) || !r.router.MayTake(hello.ID, hello.User, hello.Grant) {
		return nil, router.NotEntitled
	}
	resumes := seen.Persistent && !hello.CleanStart && policy.MayResume(&header, &seen.Header)
	c := &connection{replica: r, hello: hello, header: header, cleanStart: !resumes, left: make(chan struct{})}
	if c.persistent = resumes || c.header.Expiry > 0; !c.persistent && hello.Will == nil {
		return c, nil
	}
	switch totals := r.machine().Totals(); {
	case c.persistent && !r.Available():
		return nil, noQuorum
	case c.persistent && !exists && totals.Offline >= r.options.OfflineSessions:
		return nil, &wire.Fault{Code: wire.QuotaExceeded, Reason: "the cluster is at limits.offline_sessions; connect without a persistent session"}
	case !r.hasMemory(machine.Cost(&c.header) - machine.Cost(&seen.Header)):
		return nil, noMemory
	}
	return c, nil
}

var noMemory = &wire.Fault{Code: wire.QuotaExceeded, Reason: "the cluster's sessions are at limits.session_memory"}

// hasMemory tells whether the replicated sessions may grow. One that does not grow always may go on.
func (r *Replica) hasMemory(more int64) bool {
	return more <= 0 || r.machine().Totals().Memory+more <= r.options.SessionMemory
}

// displace ends the connection that has a client id, so that its last commands go into the log first.
func (r *Replica) displace(id string, holder machine.Holder) {
	r.mu.Lock()
	old := r.byID[id]
	r.mu.Unlock()
	if old != nil {
		old.kick(router.TakenOver)
		<-old.left
	}
	if holder.Node != "" && holder.Node != r.options.Name && r.log.Leader() != "" {
		r.askToLeave(holder.Node, holder.Epoch, false)
	}
}

// registration is what has become of a connection's Connect command.
type registration int

const (
	granted  registration = iota
	refused               // for want of a quorum
	outdated              // the id has another session than the one that was seen
)

// await returns the answer to a connection's Connect. A clean session does not need one, and waits only a moment.
func (c *connection) await(answer <-chan registration) registration {
	if c.persistent {
		return <-answer
	}
	if c.replica.log.Leader() != "" && c.replica.Joined() {
		select {
		case verdict := <-answer:
			return verdict
		case <-time.After(takeoverTime):
		}
	}
	return granted
}

// open gives the connection its session in the router.
func (c *connection) open() (*router.Client, bool, *wire.Fault) {
	hello, r := c.hello, c.replica
	// The log has the will and the expiry. To the router this is a session that ends with its connection.
	hello.CleanStart, hello.Expiry, hello.Will, hello.Left = true, 0, nil, c.leave
	if c.persistent {
		if err := c.journal.readFlights(); err != nil {
			c.leave(c.header.Expiry, false)
			return nil, false, &wire.Fault{Code: wire.Unavailable, Reason: "the session cannot be read from this node's disk; try another node"}
		}
		hello.Keeper = c.journal
	}
	client, _, refusal := r.router.Connect(hello)
	if refusal != nil {
		c.leave(c.header.Expiry, false)
		return nil, false, refusal
	}
	c.client = client
	c.opened()
	return client, c.persistent && c.journal.present, nil
}

// idLocks lets the CONNECTs with one client id go one at a time.
type idLocks struct {
	mu   sync.Mutex
	held map[string]chan struct{}
}

func (l *idLocks) lock(id string) (unlock func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for free := l.held[id]; free != nil; free = l.held[id] {
		l.mu.Unlock()
		<-free
		l.mu.Lock()
	}
	if l.held == nil {
		l.held = map[string]chan struct{}{}
	}
	free := make(chan struct{})
	l.held[id] = free
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		delete(l.held, id)
		close(free)
	}
}
