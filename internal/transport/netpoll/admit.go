package netpoll

import "sync"

// admittedPerPoll is how many callers of Admit go on between two polls.
const admittedPerPoll = 2

// gate is held by one caller of Admit at a time. It is a channel, as that serves them in order.
type gate struct {
	held     chan struct{}
	admitted int
	waiter   *waiter
}

func newGate() *gate { return &gate{held: make(chan struct{}, 1), waiter: newWaiter()} }

var admission, serial = sync.OnceValue(newGate), sync.OnceValue(newGate)

// Admit comes before short work that thousands of goroutines may begin at once, such as a
// handshake. It lets a few go on for each poll of the network, and keeps the others out of the
// run queue. They do not queue with the callers of Yield, which would hold those up.
func Admit() { admission().pass(func() {}) }

// Serially is Admit for work that takes one lock: the next caller waits until it is done. Else a
// crowd would gather at that lock whenever its holder was delayed, and leave it with no poll between.
func Serially(work func()) { serial().pass(work) }

func (g *gate) pass(work func()) {
	g.held <- struct{}{}
	if g.admitted++; g.admitted%admittedPerPoll == 0 {
		g.waiter.awaitPoll()
	}
	defer func() { <-g.held }()
	work()
}
