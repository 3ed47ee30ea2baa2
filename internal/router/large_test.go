package router_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/priomq/priomq/internal/router"
	"github.com/priomq/priomq/internal/stats"
)

func TestALargeBacklogIsCountedAndGoneAfterACleanStart(t *testing.T) {
	const backlog = 2000
	withNode(t, setup{folder: t.TempDir()}, func(t *testing.T, n *node) {
		n.connect(persistent("c"), "a").disconnect()
		p := n.NewPublisher()
		for range backlog {
			p.Announce(from("pub", msg("a", "old")))
		}
		n.connect(clean("c")).expect("")
		sleep(time.Second)
		expectSame(t, "dropped", n.dropped(stats.SessionEnded), backlog)
		n.restart().connect(persistent("c")).expect("")
	})
}

func TestAPolicyReachesEachOfManySessions(t *testing.T) {
	const sessions = 600
	n := startNode(t, setup{}) // on real time, as SetPolicy awaits the network poller
	defer n.stop()
	for i := range sessions {
		c, _, refusal := n.Connect(persistent(fmt.Sprint(i)))
		expectSame(t, "CONNECT refused", refusal != nil, false)
		_, refusal = c.Subscribe("a", router.Options{QoS: 1})
		expectSame(t, "refused", refusal != nil, false)
		c.Leave(router.Forever, false)
	}
	p := n.NewPublisher()
	p.Announce(from("pub", msg("a", "allowed")))
	expectSame(t, "offers before", p.Offered, sessions)
	n.SetPolicy(policy(readACL(t, "topic readwrite b\n")))
	p.Announce(from("pub", msg("a", "denied")))
	expectSame(t, "offers after", p.Offered, 0)
}
