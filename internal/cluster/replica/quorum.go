package replica

import "time"

// Waits are counted in ticks and not by the clock, so that a pause of this process blames no other.
const (
	tickPause = 50 * time.Millisecond
	// A command is given up after so long with no leader, or with a leader that commits nothing.
	leaderlessTicks = int(3 * time.Second / tickPause)
	stalledTicks    = int(5 * time.Second / tickPause)
	// resendTicks is how long a batch may go unapplied before it is submitted again.
	resendTicks = int(time.Second / tickPause)
)

// quorum decides whether this node can count on the log. The zero value is a node that has just started.
type quorum struct {
	// joined tells that the node has caught up, and has been in touch since.
	joined bool
	// lost tells that commands are refused at once.
	lost bool

	led     bool
	stalled int // ticks with no leader, or with commands waiting and none applied
}

// verdict is what a tick asks for.
type verdict int

const (
	carryOn verdict = iota
	resend
	giveUp
)

func (q *quorum) tick(led, waiting bool) verdict {
	if led && !q.led && q.lost {
		q.lost, q.stalled = false, 0
	}
	if q.led = led; led && !waiting {
		q.stalled = 0
		return carryOn
	}
	switch q.stalled++; {
	case !q.lost && (q.stalled >= stalledTicks || !led && q.stalled >= leaderlessTicks):
		q.joined, q.lost = false, true
		return giveUp
	case q.stalled%resendTicks == 0:
		return resend
	default:
		return carryOn
	}
}

// progress notes that one of this node's batches has been applied.
func (q *quorum) progress() { q.lost, q.stalled = false, 0 }

// behind tells that the others may know of subscriptions that this node has yet to hear of.
// A node that is cut off cannot wait for those.
func (q *quorum) behind() bool { return !q.joined && (q.led || !q.lost) }
