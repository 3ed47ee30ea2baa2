package router_test

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/router"
)

func TestWhatWasAcknowledgedOutlivesACrash(t *testing.T) {
	withNode(t, setup{folder: t.TempDir()}, func(t *testing.T, n *node) {
		sub, pub := n.connect(persistent("sub"), "a", "dropped"), n.connect(persistent("pub"))
		sub.Unsubscribe("dropped")
		sub.disconnect()
		pub.send(7, atQoS(2, msg("a", "once")))
		pub.publish(urgent(retain(msg("a", "alarm"))))
		n.connect(clean("passing"), "a")

		n = startNode(t, n.crash(t))
		expectSame(t, "the census", n.Census(), router.Census{Offline: 2, Subscriptions: 1, Retained: 1})
		n.connect(persistent("pub")).send(7, atQoS(2, msg("a", "once")))
		n.connect(persistent("sub")).expect("alarm once")
	})
}

func TestWillDelayCountsFromTheEndOfTheLeaseAfterACrash(t *testing.T) {
	withNode(t, setup{folder: t.TempDir()}, func(t *testing.T, n *node) {
		n.connect(persistent("watcher"), "will").disconnect()
		n.connect(withWill(persistent("mortal"), 160)) // the lease is a sixteenth of that
		sleep(time.Minute)
		crashed := n.crash(t)

		sleep(100 * time.Second)
		watcher := startNode(t, crashed).connect(persistent("watcher"))
		sleep(time.Minute - time.Nanosecond)
		watcher.expect("")
		sleep(10*time.Second + time.Nanosecond)
		watcher.expect("mortal")
	})
}

func TestWhatFellDueWhileTheBrokerWasDownHappensOnce(t *testing.T) {
	withNode(t, setup{folder: t.TempDir()}, func(t *testing.T, n *node) {
		n.connect(withWill(persistent("delayed"), 10)).breakOff()
		n.connect(router.Hello{ID: "expired", Expiry: 10}).disconnect()
		n.connect(persistent("watcher"), "will")
		n.stop()
		sleep(10 * time.Second)

		n = n.restart().restart()
		n.connect(persistent("watcher")).expect("delayed")
		expectSame(t, "Session Present", n.connect(persistent("expired")).resumed, false)
	})
}

func TestUnclaimedBacklogIsKeptForAWeek(t *testing.T) {
	const prefix = router.OwnPrefix + "bridge/"
	withNode(t, setup{folder: t.TempDir()}, func(t *testing.T, n *node) {
		n.connect(persistent(prefix+"backlog"), "a").disconnect()
		n.connect(persistent(prefix+"empty"), "b").disconnect()
		n.connect(persistent("client")).disconnect()
		n.connect(persistent(prefix + "claimed")).publish(msg("a", "1"))

		expectSame(t, "the kept sessions", n.Retire(prefix), []string{prefix + "backlog"})
		n = n.restart()
		expectSame(t, "the code", n.connect(clean("pub")).publish(msg("a", "2")), wire.NoSubscribers)
		sleep(7*24*time.Hour - time.Second)
		expectSame(t, "the offline sessions", n.Census().Offline, 3)
		sleep(time.Second)
		expectSame(t, "the offline sessions after a week", n.Census().Offline, 2)
	})
}

func TestExpiryOfTheLastConnectHoldsAfterACrash(t *testing.T) {
	withNode(t, setup{folder: t.TempDir()}, func(t *testing.T, n *node) {
		n.connect(persistent("c")).disconnect()
		n.connect(router.Hello{ID: "c", Expiry: 10})
		n = startNode(t, n.crash(t))
		sleep(9 * time.Second)
		expectSame(t, "the sessions before the expiry", n.Census().Offline, 1)
		sleep(2 * time.Second) // with the lease
		expectSame(t, "the sessions after it", n.Census().Offline, 0)
	})
}

func TestRetainedWillOfACleanSessionOutlivesACrash(t *testing.T) {
	withNode(t, setup{folder: t.TempDir()}, func(t *testing.T, n *node) {
		connect := func(id string, retained bool) *client {
			hello := withWill(clean(id), 0)
			hello.Will.Message.Topic, hello.Will.Message.Retain = "state/"+id, retained
			return n.connect(hello)
		}
		n.connect(persistent("watcher"), "state/+").disconnect()
		connect("lost", true).publish(retain(msg("state/lost", "online")))
		connect("polite", true).disconnect()
		connect("unretained", false)

		n = startNode(t, n.crash(t)).restart()
		expectSame(t, "the census", n.Census(), router.Census{Offline: 1, Subscriptions: 1, Retained: 1})
		n.connect(persistent("watcher")).expect("online lost")
		kept, _ := n.Retained().Get("state/lost")
		expectSame(t, "the retained value", string(kept.Payload), "lost")
	})
}

func TestIdleClientsLeaseLengthensToTenMinutes(t *testing.T) {
	withNode(t, setup{folder: t.TempDir()}, func(t *testing.T, n *node) {
		n.connect(router.Hello{ID: "brief", Expiry: 5})
		sleep(2 * time.Hour)
		var last []byte
		writes := -1
		for range 60 {
			file, err := os.ReadFile(filepath.Join(n.folder, "priomq.db"))
			if must(t, err); !bytes.Equal(file, last) {
				writes, last = writes+1, file
			}
			sleep(time.Minute)
		}
		if writes < 7 || writes > 8 {
			t.Errorf("the file changed in %d minutes of an hour, want one in 7.5", writes)
		}
	})
}
