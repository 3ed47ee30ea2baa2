// Package netpoll lets a goroutine that always has work yield to those that wait
// for the network.
//
// While any goroutine can run, Go polls the network only every 10 ms, and
// queues what it finds behind all of them. runtime.Gosched does not change that.
// So on a saturated broker an alarm would lie unread in its socket.
package netpoll

import (
	"runtime"
	"sync"
)

// waiters has one for each processor. Further callers queue for one, and so stay out of the run queue.
var waiters = sync.OnceValue(func() chan *waiter {
	all := make(chan *waiter, runtime.GOMAXPROCS(0))
	for range cap(all) {
		all <- newWaiter()
	}
	return all
})

// Yield returns once the earlier callers have resumed, and the runtime has polled the network.
func Yield() {
	w := <-waiters()
	w.awaitPoll()
	waiters() <- w
}

var express = sync.OnceValue(newWaiter)

// Await returns once the runtime has polled the network. It does not queue behind the callers of Yield.
func Await() { express().awaitPoll() }
