package router_test

import (
	"testing"
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/router"
	"github.com/priomq/priomq/internal/stats"
)

// valve returns a state message that is newer than those before it.
func valve(payload string) *message.Message {
	sleep(time.Second)
	m := from("device", msg("valve", payload))
	m.State = true
	return m
}

func announce(n *node, messages ...*message.Message) {
	p := n.NewPublisher()
	for _, m := range messages {
		p.Announce(m)
	}
	p.Wakes.Flush()
}

func TestStateThatIsRoutedLateIsDropped(t *testing.T) {
	for _, retained := range []bool{false, true} {
		withNode(t, setup{}, func(t *testing.T, n *node) {
			c, open, shut := n.connect(clean("c"), "valve"), valve("open"), valve("shut")
			open.Retain, shut.Retain = retained, retained
			announce(n, shut, open)
			c.expect("shut")
			expectSame(t, "the drops", n.dropped(stats.Superseded), 1)
			if retained {
				n.connect(clean("late"), "valve").expect("shut")
			}
		})
	}
}

func TestRetainedStateDoesNotFollowANewerMessage(t *testing.T) {
	withNode(t, setup{}, func(_ *testing.T, n *node) {
		c, open := n.connect(clean("c"), "valve"), valve("open")
		open.Retain = true
		announce(n, open, valve("shut"))
		c.expect("open shut")
		sleep(time.Second)
		c.subscribe("#", router.Options{})
		c.expect("")
		n.connect(clean("late"), "valve").expect("open")
	})
}
