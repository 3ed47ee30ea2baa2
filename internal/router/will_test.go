package router_test

import (
	"testing"
	"time"

	"github.com/priomq/priomq/internal/router"
	"github.com/priomq/priomq/internal/stats"
)

func TestHeldWillsWaitForTheirReleaseOrTheirClient(t *testing.T) {
	withNode(t, setup{folder: t.TempDir(), holdsWills: true}, func(t *testing.T, n *node) {
		n.connect(persistent("watcher"), "will").disconnect()
		before := time.Now()
		for _, id := range []string{"gone", "elsewhere", "here"} {
			n.connect(withWill(persistent(id), 0))
		}
		n.connect(withWill(router.Hello{ID: "expired", Expiry: 1}, 0))
		crashed := n.crash(t)
		sleep(time.Minute)

		n = startNode(t, startNode(t, crashed).crash(t)) // a second crash loses none
		watcher := n.connect(persistent("watcher"))
		n.locked(func(table router.Table) {
			table.WithdrawWill("elsewhere", "", "", time.Now())
			table.WithdrawWill("gone", "another user", "", time.Now())
			table.WithdrawWill("gone", "", "", before.Add(-time.Second))
			expectSame(t, "the expired session", table.Get("expired"), nil)
		})
		watcher.expect("")
		expectSame(t, "Session Present", n.connect(persistent("here")).resumed, true)
		expectSame(t, "Session Present after the expiry", n.connect(persistent("expired")).resumed, false)
		watcher.expect("here expired")
		n.ReleaseWills()
		watcher.expect("gone")
	})
}

func TestHeldWillYieldsToALaterRetainedMessage(t *testing.T) {
	for sender, want := range map[string]string{"device": "later", "another": "later device"} {
		withNode(t, setup{folder: t.TempDir(), holdsWills: true}, func(t *testing.T, n *node) {
			hello := withWill(persistent("device"), 0)
			hello.Will.Message.Retain = true
			n.connect(hello)
			n = startNode(t, n.crash(t))
			watcher := n.connect(clean("watcher"), "will")
			sleep(time.Second)
			n.Announce(from(sender, retain(msg("will", "later"))))
			n.ReleaseWills()

			watcher.expect(want)
			kept, _ := n.Retained().Get("will")
			expectSame(t, "the retained value", string(kept.Payload), "later")
			expectSame(t, "whether it is counted", n.dropped(stats.Superseded) == 1, sender == "device")
		})
	}
}
