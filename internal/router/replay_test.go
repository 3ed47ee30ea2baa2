package router_test

import (
	"fmt"
	"testing"
)

func TestReplayNeverFollowsALiveMessageWithAnOlderOne(t *testing.T) {
	withNode(t, setup{}, func(t *testing.T, n *node) {
		const topics = 400
		pub, version := n.connect(clean("pub")), 0
		publishAll := func() {
			version++
			for i := range topics {
				pub.publish(atQoS(0, retain(msg(fmt.Sprint(i), fmt.Sprint(i, version)))))
			}
		}
		publishAll()
		n.Retained().YieldWith(publishAll)
		var newest [topics]int
		for _, d := range n.connect(clean("sub"), "+").receive() {
			var i, got int
			if _, err := fmt.Sscan(d.Payload, &i, &got); err != nil || got < newest[i] {
				t.Fatalf("%q came after version %d", d.Payload, newest[i])
			}
			newest[i] = got
		}
		for i, got := range newest {
			if got != version || version < 3 {
				t.Fatalf("topic %d ended at version %d of %d", i, got, version)
			}
		}
	})
}
