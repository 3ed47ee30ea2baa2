package router_test

import (
	"fmt"
	"sync"
	"testing"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/router"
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

// midFanOut is an extension that calls a function while a message with the payload "bulk" is being delivered.
type midFanOut struct {
	recorder
	do func()
}

func (e *midFanOut) NewStage() router.Stage { return e }

func (*midFanOut) Finish(*router.Publisher, *message.Message) {}

func (e *midFanOut) Admits(_ *router.Subscription, m *message.Message) bool {
	if do := e.do; do != nil && string(m.Payload) == "bulk" {
		e.do = nil
		do()
	}
	return true
}

// widen gives a topic enough subscribers for a wide fan-out.
func (n *node) widen(topic string) {
	for i := range 260 {
		n.connect(persistent(fmt.Sprint("crowd", i)), topic).disconnect()
	}
}

func TestARetainedFanOutHoldsNeitherOtherTopicsNorReplays(t *testing.T) {
	e := new(midFanOut)
	withNode(t, setup{extension: e}, func(_ *testing.T, n *node) {
		pub, other, sub := n.connect(clean("pub")), n.connect(clean("other")), n.connect(clean("sub"), "a", "b")
		n.widen("a")
		pub.publish(retain(msg("a", "old")))
		sub.expect("old")
		e.do = func() {
			other.publish(urgent(retain(msg("b", "alarm"))))
			sub.SendRetained("a")
			sub.Wakes.Flush()
		}
		pub.publish(retain(msg("a", "bulk")))
		sub.expect("alarm bulk bulk")
	})
}

func TestPublishersOnOneTopicAgreeWithTheStore(t *testing.T) {
	withNode(t, setup{}, func(t *testing.T, n *node) {
		sub := n.connect(clean("sub"), "a")
		n.widen("a")
		for round := range 50 {
			var all sync.WaitGroup
			for i := range 4 {
				all.Go(func() {
					p := n.NewPublisher()
					p.Announce(from("pub", atQoS(0, retain(msg("a", fmt.Sprint(round, i))))))
					p.Wakes.Flush()
				})
			}
			all.Wait()
			got := sub.receive()
			stored, _ := n.Retained().Get("a")
			expectSame(t, "the last delivery", got[len(got)-1].Payload, string(stored.Payload))
		}
	})
}

func TestAWideFanOutsRetainedMessageAndRemovalAreStored(t *testing.T) {
	withNode(t, setup{folder: t.TempDir()}, func(_ *testing.T, n *node) {
		n.widen("+")
		n.connect(clean("pub")).publish(retain(msg("a", "kept")), retain(msg("b", "removed")), retain(msg("b", "")))
		n.restart().connect(clean("sub"), "+").expect("kept")
	})
}
