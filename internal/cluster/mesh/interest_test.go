package mesh

import (
	"sync"
	"testing"
	"time"
)

// A second subscriber announces nothing itself. If it went on before the first one's announcement,
// its Sync or Fence would not wait for the other nodes to hear of the filter.
func TestNoSubscriptionCountsBeforeItsFilterIsAnnounced(t *testing.T) {
	n, l := new(Node), &Link{outgoing: newOutgoing()}
	n.demand.counts = map[string]byQoS{}
	n.links.Store(&[]*Link{l})

	var subscribers sync.WaitGroup
	defer subscribers.Wait()
	l.mu.Lock() // holds up the announcement
	defer l.mu.Unlock()
	returned := make(chan struct{}, 2)
	for range cap(returned) {
		subscribers.Go(func() {
			n.Subscribed("data", 1, +1)
			returned <- struct{}{}
		})
	}
	select {
	case <-returned:
		t.Error("a subscription went ahead of the announcement")
	case <-time.After(100 * time.Millisecond):
	}
}
