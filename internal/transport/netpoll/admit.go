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

var admission = sync.OnceValue(func() *gate { return &gate{held: make(chan struct{}, 1), waiter: newWaiter()} })

// Admit comes before short work that thousands of goroutines may begin at once, such as a
// handshake. It lets a few go on for each poll of the network, and keeps the others out of the
// run queue. They do not queue with the callers of Yield, which would hold those up.
func Admit() {
	g := admission()
	g.held <- struct{}{}
	if g.admitted++; g.admitted%admittedPerPoll == 0 {
		g.waiter.awaitPoll()
	}
	<-g.held
}
