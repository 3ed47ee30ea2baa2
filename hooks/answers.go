package hooks

import (
	"sync/atomic"
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/store"
	"github.com/priomq/priomq/internal/store/acks"
)

const (
	// mostPromises is how many answers to messages one connection's keeper takes. Further ones are held.
	mostPromises = 8192
	// mostFilters bounds the subscriptions that one connection has waiting for the disk.
	mostFilters = 1024
	// While the store or the keeper is crowded, a client's messages are held once it has this many bytes of their level waiting for the disk.
	lightLoad, lightTopLoad = 16 << 10, 256 << 10
	// lastAnswerWait is how long a top-level will or the client's next connection waits for the answers on this one.
	lastAnswerWait = 10 * time.Millisecond
)

type promise = acks.Promise

// answers is what a connection has waiting for the disk.
type answers struct {
	keeper  *acks.Keeper // nil until an answer has to wait
	loads   []diskLoad   // by level; nil until a message is stored
	filters atomic.Int32 // of the SUBACKs and UNSUBACKs that wait
}

// diskLoad is the bytes that a connection has in the newest commit that it took part in, and in those before.
type diskLoad struct{ newest, earlier committing }

type committing struct {
	commit *store.Commit
	bytes  int
}

func (c committing) unwritten() int {
	if c.commit.Done() {
		return 0
	}
	return c.bytes
}

// acknowledge answers a packet at once, or promises to.
func (c *conn) acknowledge(p promise) {
	a := &c.answers
	if a.keeper.Idle() && p.Commit.Done() && p.Commit.Wait() == nil {
		c.replies = p.Append(c.replies, c.peer)
		return
	}
	c.keeper().Add(p)
}

func (c *conn) keeper() *acks.Keeper {
	if c.answers.keeper == nil { // PUBCOMPs are never held, so the limit leaves room for them
		c.answers.keeper = &acks.Keeper{
			Outlet: c.dispatcher, Peer: c.peer, Limit: 3 * mostPromises, MayRefuse: c.mayRefuse, Withhold: c.client.Withholder(),
		}
	}
	return c.answers.keeper
}

// promiseResults has a SUBACK or UNSUBACK sent after its commit. Until then only the top level is delivered.
func (c *conn) promiseResults(commit *store.Commit, packet []byte, filters int) {
	c.dispatcher.PauseLower()
	c.answers.filters.Add(int32(filters))
	c.keeper().Add(promise{Commit: commit, Results: &acks.Results{Packet: packet, Sent: func() {
		c.answers.filters.Add(-int32(filters))
		c.dispatcher.ResumeLower()
	}}})
}

// limitFilters stops reading from a client that changes its subscriptions far faster than the disk takes them.
func (c *conn) limitFilters() {
	if c.answers.filters.Load() > mostFilters {
		c.answers.keeper.Wait()
	}
}

// awaitLastAnswers lets a connection that is ending get what it was promised, if nothing else waits for its end.
func (c *conn) awaitLastAnswers() {
	keeper := c.answers.keeper
	if keeper.Idle() || c.kicked() {
		return
	}
	c.mu.Lock()
	takenOver := c.takenOver != nil
	c.mu.Unlock()
	if !takenOver && (c.saidBye || !c.urgentWill) {
		keeper.Wait()
		return
	}
	awaitAtMost(lastAnswerWait, keeper.Wait)
}

// handOver must follow the replies that precede the promises.
func (c *conn) handOver() { c.answers.keeper.Flush() }

func (c *conn) mayRefuse(p acks.Promise, refusal *acks.Refusal) bool {
	if c.peer.Version < wire.V5 || refusal.InDoubt { // no answer is the only way to say no
		c.kick(&wire.Fault{Code: wire.Busy, Reason: refusal.Reason})
		return false
	}
	if p.Kind == wire.Pubrec && !p.Code.Failed() {
		c.unreleased.Add(-1)
	}
	return true
}

// wrote notes a message that went to the store.
func (c *conn) wrote(commit *store.Commit, m *message.Message) {
	if c.answers.loads == nil {
		c.answers.loads = make([]diskLoad, len(c.engine.options.Ledger.Levels))
	}
	load := &c.answers.loads[m.Level]
	if commit != load.newest.commit {
		load.earlier = committing{load.newest.commit, load.earlier.unwritten() + load.newest.bytes}
		load.newest = committing{commit: commit}
	}
	load.newest.bytes += m.Cost()
}

// diskBacklog returns the commit that a message must wait for, because its publisher has run far ahead of the disk, or nil.
func (c *conn) diskBacklog(m *message.Message) *store.Commit {
	if c.answers.loads == nil || m.QoS == 0 && !m.Retain {
		return nil
	}
	load, light := &c.answers.loads[m.Level], lightLoad
	if m.Level == 0 {
		light = lightTopLoad
	}
	// A commit of very many small messages takes far more memory than their bytes.
	crowded := c.engine.options.Router.Crowded() || c.answers.keeper.Waiting() >= mostPromises
	if !crowded || load.newest.commit.Done() || load.earlier.unwritten()+load.newest.unwritten() <= light {
		return nil
	}
	return load.newest.commit
}
