package router

import (
	"runtime"
	"testing"
	"time"
)

func TestAChangeThatWaitsForAWideFanOutKeepsNoNarrowOneOut(t *testing.T) {
	var x index
	x.add(&Subscription{pattern: "alarm"})
	for range wideMatch + 1 {
		x.add(&Subscription{pattern: "bulk"})
	}
	lists, held := x.match("bulk", x.stripe(), nil)
	if len(lists) != 1 || len(*lists[0]) != wideMatch+1 {
		t.Errorf("matched %d lists, want one with all the subscriptions", len(lists))
	}
	changed := make(chan struct{})
	go func() {
		x.lock()
		defer x.unlock()
		close(changed)
	}()
	for end := time.Now().Add(10 * time.Second); held.TryRLock(); runtime.Gosched() {
		if held.RUnlock(); time.Now().After(end) {
			t.Fatal("the change does not wait for the fan-out")
		}
	}
	for range stripes {
		stripe := x.stripe()
		if !stripe.TryRLock() {
			t.Fatal("the waiting change has closed a stripe")
		}
		stripe.RUnlock()
		_, lock := x.match("alarm", stripe, nil)
		lock.RUnlock()
	}
	held.RUnlock()
	<-changed
}
