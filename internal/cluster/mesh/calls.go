package mesh

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/router"
)

const (
	// AskTime bounds the calls that a client waits for.
	AskTime = 2 * time.Second
	// MoveTime bounds each step of a session's move.
	MoveTime = 30 * time.Second

	// AllLevels stands for a level.
	AllLevels = -1
)

// Verb is what a call asks. The numbers are part of the protocol.
type Verb int

// The verbs. All but AskDrain, askHold and askForget are for Sessions.
const (
	AskClaim    Verb = iota // does the node have this session, or is it busy with it?
	AskTakeOver             // a client has connected; end the connection that has its id
	AskTake                 // give the session up, and send its state
	AskCut                  // what waits at this level now is to be fetched
	AskFetch                // the last page has arrived; send the next
	AskFinish               // the session has arrived, or will not
	AskMerge                // add this page to the session
	AskFollow               // add this message to the session, if it is there
	AskDrain                // answer when all that waits at this level for a node has reached it
	askHold                 // reserve a worker, or release it
	AskLeave                // end the connection whose epoch is Index; with Yes, for an operator
	AskApplied              // answer when the replicated log is applied up to Index
	askForget               // drop what waits for the node with this Name
)

// Call is a request to another node. Each verb uses a few of the fields.
type Call struct {
	Number  uint64
	Verb    Verb
	Session Holding
	Level   int // or AllLevels
	Name    string
	Yes     bool
	Page    []message.Delivery
	Started time.Time
	Index   uint64
}

// Result is the answer to one.
type Result struct {
	Call      uint64
	Yes, Busy bool
	Denied    bool // the user may not take the session that is there
	Stamp     int64
	Luggage   *router.State
	Page      []message.Delivery
}

// Ask makes a call, and tells whether it was answered in time. A node that was too slow counts as lagging.
func (l *Link) Ask(limit time.Duration, c Call) (Result, bool) {
	ctx, cancel := context.WithTimeout(l.ctx, limit)
	defer cancel()
	r, ok := l.AskUntil(ctx, c)
	if !ok {
		l.lagging.Store(true)
	}
	return r, ok
}

// AskUntil is Ask until a context or the link ends.
func (l *Link) AskUntil(ctx context.Context, c Call) (Result, bool) {
	answered := make(chan Result, 1)
	l.tell(func(u *update) {
		l.lastCall++
		c.Number, l.waiting[l.lastCall] = l.lastCall, answered
		u.Calls = append(u.Calls, c)
	})
	select {
	case r := <-answered:
		return r, true
	case <-ctx.Done():
	case <-l.ctx.Done():
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.waiting, c.Number)
	return Result{}, false
}

// KeepingUp returns the links that a client may be made to wait for.
func (n *Node) KeepingUp() []*Link {
	return slices.DeleteFunc(slices.Clone(n.Links()), func(l *Link) bool { return l.lagging.Load() })
}

// AskAll makes one call on each link, and returns the answers.
func AskAll(links []*Link, limit time.Duration, c Call) map[*Link]Result {
	var mu sync.Mutex
	var asking sync.WaitGroup
	results := map[*Link]Result{}
	for _, l := range links {
		asking.Go(func() {
			if r, ok := l.Ask(limit, c); ok {
				mu.Lock()
				defer mu.Unlock()
				results[l] = r
			}
		})
	}
	asking.Wait()
	return results
}

func (l *Link) answer(c Call) {
	var r Result
	switch n := l.node; c.Verb {
	case AskDrain:
		r.Yes = n.Drain(fenceTime(c.Yes), c.Name, c.Level)
	case askHold:
		r.Yes = n.hold(c.Session.ID, c.Name, c.Yes)
	case askForget:
		r.Yes = n.Forget(c.Name)
	default:
		r = l.sessions.Answer(c)
	}
	r.Call = c.Number
	l.tell(func(u *update) { u.Results = append(u.Results, r) })
}

func fenceTime(brief bool) time.Duration {
	if brief {
		return AskTime / 2
	}
	return MoveTime
}

// Fence waits until what any node has queued so far for one node, at a level, has been
// routed there, and tells whether all nodes that are in reach got that far. They then
// know this node's subscriptions too. A brief fence is one that a client waits for.
func (n *Node) Fence(to string, level int, brief bool) (passed bool) {
	links := n.Links()
	if brief {
		links = n.KeepingUp()
	}
	var own sync.WaitGroup
	own.Go(func() { passed = n.Drain(fenceTime(brief), to, level) })
	results := AskAll(links, 2*fenceTime(brief), Call{Verb: AskDrain, Name: to, Level: level, Yes: brief})
	own.Wait()
	return passed && !slices.ContainsFunc(links, func(l *Link) bool { return !results[l].Yes && l.ctx.Err() == nil })
}

// Drain is this node's part in a fence.
func (n *Node) Drain(limit time.Duration, to string, level int) bool {
	n.router.AwaitFanOuts()
	l := n.LinkTo(to)
	if l == nil {
		return true
	}
	if l.notes != nil {
		l.notes.Flush()
	}
	ctx, cancel := context.WithTimeout(l.ctx, limit)
	defer cancel()
	marks := make([]uint64, n.levels)
	first, last := level, level
	if level == AllLevels {
		first, last = 0, n.levels-1
	}
	for i := first; i <= last; i++ {
		outbox := l.Peer.Lane(i)
		if outbox.NeedsPin() && !l.pinNote(i, nil) {
			return false
		}
		marks[i] = outbox.Mark()
	}
	for i := first; i <= last; i++ {
		if outbox := l.Peer.Lane(i); !Poll(ctx, func() bool { return outbox.Passed(i, marks[i]) }) {
			return false
		}
	}
	return true
}
