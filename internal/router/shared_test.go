package router_test

import (
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/priomq/priomq/internal/router"
	"github.com/priomq/priomq/internal/stats"
)

func TestJobsOnDiskOutliveTheirMembersSession(t *testing.T) {
	const jobs = 60 // several pages
	for _, restart := range []bool{false, true} {
		withNode(t, setup{folder: t.TempDir()}, func(t *testing.T, n *node) {
			n.connect(persistent("leaves"), "$share/g/jobs", "plain").disconnect()
			pub := n.connect(clean("pub"))
			pub.publish(msg("plain", ""))
			for i := range jobs {
				pub.publish(atQoS(2, msg("jobs", strconv.Itoa(i)+strings.Repeat(" ", 10_000))))
			}
			n.connect(persistent("stays"), "$share/g/jobs").disconnect()
			n.connect(clean("leaves"))
			if restart {
				n = n.restart()
			}
			sleep(time.Second)
			expectSame(t, "the drops", n.dropped(stats.SessionEnded), 1)

			n = n.restart()
			expectSame(t, "offline sessions", n.Census().Offline, 1)
			got := n.connect(persistent("stays")).receive()
			expectSame(t, "the number of jobs", len(got), jobs)
			for i, d := range got {
				expectSame(t, "the next job", strings.TrimSpace(d.Payload), strconv.Itoa(i))
			}
		})
	}
}

// expectNumbered checks that deliveries are numbered from 0, with none left out.
func expectNumbered(t *testing.T, got []delivery, topic string, count int) {
	t.Helper()
	expectSame(t, "the number on "+topic, len(got), count)
	for i, d := range got {
		expectSame(t, "the next", d.Topic+strings.TrimSpace(d.Payload), topic+strconv.Itoa(i))
	}
}

// leaveBacklog puts several pages of jobs on the disk of the session "leaves", with as many other messages between them.
func leaveBacklog(n *node, jobs int) {
	n.connect(persistent("leaves"), "$share/g/jobs", "plain").disconnect()
	pub := n.connect(clean("pub"))
	for i := range jobs {
		pub.publish(atQoS(2, msg("jobs", strconv.Itoa(i)+strings.Repeat(" ", 10_000))), msg("plain", strconv.Itoa(i)))
	}
}

// The first window of such a backlog holds two jobs, and QoS 2 that has begun never moves [MQTT-4.8.2-5].
const begun = 2

func TestJobsOnDiskLeaveAMemberThatUnsubscribes(t *testing.T) {
	const jobs = 60
	for _, stays := range []router.Hello{persistent("stays"), clean("stays")} {
		withNode(t, setup{folder: t.TempDir()}, func(t *testing.T, n *node) {
			leaveBacklog(n, jobs)
			leaves := n.connect(persistent("leaves"))
			sleep(time.Millisecond)
			other := n.connect(stays, "$share/g/jobs")
			leaves.Unsubscribe("$share/g/jobs")
			leaves.Wakes.Flush()
			var moved []delivery
			for range 5 {
				sleep(100 * time.Millisecond)
				moved = append(moved, other.receive()...)
			}
			expectSame(t, "the messages left", leaves.Outbox().Load(1).Queue, jobs+begun)
			byTopic := map[string][]delivery{}
			for _, d := range n.restart().connect(persistent("leaves")).receive() {
				byTopic[d.Topic] = append(byTopic[d.Topic], d)
			}
			expectNumbered(t, byTopic["plain"], "plain", jobs)
			expectNumbered(t, byTopic["jobs"], "jobs", begun)
			expectNumbered(t, append(byTopic["jobs"], moved...), "jobs", jobs)
		})
	}
}

func TestStalledMemberDoesNotHoldUpOneThatUnsubscribes(t *testing.T) {
	const jobs = 60
	withNode(t, setup{folder: t.TempDir()}, func(t *testing.T, n *node) {
		leaveBacklog(n, jobs)
		leaves := n.connect(persistent("leaves"))
		sleep(time.Millisecond)
		n.connect(clean("stalled"), "$share/g/jobs")
		leaves.Unsubscribe("$share/g/jobs")
		leaves.Wakes.Flush()
		sleep(2 * time.Second)
		plain := slices.DeleteFunc(leaves.receive(), func(d delivery) bool { return d.Topic != "plain" })
		expectNumbered(t, plain, "plain", jobs)
	})
}

func TestJobsOnDiskOutliveASessionThatHasUnsubscribed(t *testing.T) {
	const jobs = 60
	withNode(t, setup{folder: t.TempDir()}, func(t *testing.T, n *node) {
		leaveBacklog(n, jobs)
		n.connect(persistent("stays"), "$share/g/jobs").disconnect()
		leaves := n.connect(persistent("leaves"))
		sleep(time.Millisecond) // else it is open how much of the first window has begun
		leaves.Unsubscribe("$share/g/jobs")
		leaves.Wakes.Flush()
		leaves.disconnect()
		sleep(time.Second)
		n.connect(clean("leaves"))
		sleep(time.Second)
		moved := n.connect(persistent("stays")).receive()
		expectSame(t, "the jobs moved", len(moved), jobs-begun)
		for i, d := range moved {
			expectSame(t, "the next job", strings.TrimSpace(d.Payload), strconv.Itoa(begun+i))
		}
		expectSame(t, "the drops, with the other messages", n.dropped(stats.SessionEnded), begun+jobs)
	})
}

func TestWillThatIsAReportIsNotForwarded(t *testing.T) {
	withNode(t, setup{}, func(t *testing.T, n *node) {
		watcher, hello := n.connect(clean("watcher"), "$priomq/#"), clean("worker")
		hello.Will = &router.Will{Message: retain(msg("$priomq/report/cpu", "9"))}
		n.connect(hello).breakOff()
		watcher.expect("")
		n.connect(clean("late"), "$priomq/#").expect("")
	})
}
