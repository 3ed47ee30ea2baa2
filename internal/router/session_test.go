package router_test

import (
	"testing"
	"time"

	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/router"
	"github.com/priomq/priomq/internal/stats"
)

func TestBacklogArrivesByLevelAndThenInOrder(t *testing.T) {
	withNode(t, setup{}, func(t *testing.T, n *node) {
		n.connect(persistent("sub"), "#").disconnect()
		n.connect(clean("pub")).publish(msg("a", "1"), atQoS(2, msg("b", "2")), atQoS(0, msg("a", "lost")), urgent(msg("a", "alarm")), msg("a", "3"))
		n.connect(persistent("sub")).expect("alarm 1 2 3")
		expectSame(t, "the drops", n.dropped(stats.Offline), 1)
	})
}

func TestSessionExpiresOnTimeAndCountsItsBacklog(t *testing.T) {
	withNode(t, setup{}, func(t *testing.T, n *node) {
		pub := n.connect(clean("pub"))
		n.connect(router.Hello{ID: "sub", Expiry: 60}, "a").disconnect()
		sleep(time.Minute - time.Nanosecond)
		expectSame(t, "the code just before", pub.publish(msg("a", "1")), wire.Success)
		sleep(time.Nanosecond)
		expectSame(t, "the code just after", pub.publish(msg("a", "2")), wire.NoSubscribers)
		expectSame(t, "the drops", n.dropped(stats.SessionEnded), 1)
		expectSame(t, "Session Present", n.connect(persistent("sub")).resumed, false)
	})
}

func TestLimitCapsEveryClientsSessionExpiry(t *testing.T) {
	withNode(t, setup{folder: t.TempDir()}, func(t *testing.T, n *node) {
		n.connect(persistent("stored before")).disconnect()
		n.SessionExpiry = time.Minute
		n = n.restart()
		n.connect(persistent("forever")).disconnect()
		n.connect(persistent(router.OwnPrefix + "bridge")).disconnect()
		n.connect(router.Hello{ID: "brief", Expiry: 10}).disconnect()
		prolonged := n.connect(router.Hello{ID: "prolonged", Expiry: 10})
		prolonged.hello.Expiry = 3600
		prolonged.disconnect()
		sleep(time.Minute - time.Nanosecond)
		expectSame(t, "the sessions just before", n.Census().Offline, 4)
		sleep(time.Nanosecond)
		expectSame(t, "the sessions just after", n.Census().Offline, 1)
	})
}

func TestWhenADelayedWillIsDue(t *testing.T) {
	withNode(t, setup{}, func(_ *testing.T, n *node) {
		watcher := n.connect(clean("watcher"), "will")
		n.connect(withWill(persistent("back"), 3600)).breakOff()
		n.connect(persistent("back")).disconnect()
		n.connect(clean("back"))
		n.connect(withWill(persistent("waiting"), 3600)).breakOff()
		n.connect(withWill(persistent("cleaned"), 3600)).breakOff()
		n.connect(clean("cleaned"))
		n.connect(withWill(clean("sessionless"), 3600)).breakOff()
		n.connect(withWill(router.Hello{ID: "expired", Expiry: 60}, 3600)).breakOff()
		watcher.expect("cleaned sessionless")

		sleep(time.Hour - time.Nanosecond)
		watcher.expect("expired")
		sleep(time.Nanosecond)
		watcher.expect("waiting")
		n.connect(clean("waiting"))
		watcher.expect("")
	})
}

func TestWillObeysThePolicyOfItsMoment(t *testing.T) {
	withNode(t, setup{}, func(t *testing.T, n *node) {
		watcher, hello := n.connect(clean("watcher"), "will"), withWill(clean("lowered"), 0)
		hello.Will.Message.Level = high
		lowered, denied := n.connect(hello), n.connect(withWill(clean("denied"), 0))

		n.SetPolicy(router.Policy{Ceiling: func(_, _ string) int { return low }})
		lowered.breakOff()
		expectSame(t, "received at the low level", n.ledger.Levels[low].Received.Load(), 1)
		n.SetPolicy(policy(readACL(t, "topic read will")))
		denied.breakOff()
		watcher.expect("lowered")
		expectSame(t, "the drops", n.dropped(stats.Denied), 1)
	})
}

func TestOwnedSessionIsNotResumedByAnotherUser(t *testing.T) {
	for owned, want := range map[bool]string{false: "private", true: ""} {
		withNode(t, setup{}, func(t *testing.T, n *node) {
			n.SetPolicy(router.Policy{Owned: owned})
			as := func(user string) router.Hello { return router.Hello{ID: "c", User: user, Expiry: 60} }
			n.connect(as("first"), "a").disconnect()
			c := n.connect(as("first"))
			expectSame(t, "Session Present for the same user", c.resumed, true)
			c.disconnect()
			n.connect(clean("pub")).publish(msg("a", "private"))
			n.connect(as("second")).expect(want)
		})
	}
}

func TestLimitsOnSessionsSpareTheBrokersOwn(t *testing.T) {
	withNode(t, setup{Limits: router.Limits{Connections: 2, OfflineSessions: 1}}, func(t *testing.T, n *node) {
		try := func(hello router.Hello, want wire.Code) {
			t.Helper()
			_, code := n.tryConnect(hello)
			expectSame(t, "the code for "+hello.ID, code, want)
		}
		n.connect(persistent("offline")).disconnect()
		try(persistent("one too many"), wire.QuotaExceeded)
		try(persistent(router.OwnPrefix+"bridge"), wire.Success)
		try(clean("a"), wire.Success)
		try(persistent("offline"), wire.Success)
		try(clean("b"), wire.Busy)
		try(clean("a"), wire.Success) // a takeover needs no more room
		try(clean(router.OwnPrefix+"node"), wire.Success)
		expectSame(t, "the census", n.Census(), router.Census{Online: 2, MostOnline: 2})
	})
}

func TestOperatorSeesAndDisconnectsAClient(t *testing.T) {
	withNode(t, setup{folder: t.TempDir()}, func(t *testing.T, n *node) {
		c := n.connect(router.Hello{ID: "c", User: "u", Remote: "192.0.2.1:5", Expiry: 60}, "a")
		var listed []string
		for s := range n.Sessions() {
			listed = append(listed, s.ID, s.User, s.Remote)
		}
		expectSame(t, "the sessions", listed, []string{"c", "u", "192.0.2.1:5"})

		expectSame(t, "it was connected", n.Disconnect("c"), true)
		sleep(time.Second)
		expectSame(t, "the client's code", c.kicked, wire.AdministrativeClose)
		expectSame(t, "it is still connected", n.Disconnect("c"), false)

		n.connect(clean("pub")).publish(msg("a", "1"))
		var status router.SessionStatus
		expectSame(t, "a stranger has a session", n.Session("stranger", &status), false)
		expectSame(t, "it has a session", n.Session("c", &status), true)
		expectSame(t, "its address", status.Remote, "")
		expectSame(t, "its backlog", status.Levels[low].Waiting, 1)
		expectSame(t, "its backlog is stored", status.Stored[low] > 0, true)
	})
}
