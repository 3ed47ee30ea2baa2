//go:build unix

package integration

import (
	"bytes"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/priomq/priomq/internal/lab/mqtttest"
)

// buildLastRelease returns a broker's launch function that runs the last release.
func buildLastRelease(t *testing.T) func(*exec.Cmd) error {
	t.Helper()
	const noHistory = 3
	var complaint bytes.Buffer
	find := exec.CommandContext(t.Context(), "../.ci/last-release")
	find.Stderr = &complaint
	source, err := find.Output()
	if find.ProcessState.ExitCode() == noHistory {
		lacking(t, complaint.String())
	} else if err != nil {
		t.Fatalf("find the last release: %v\n%s", err, &complaint)
	}
	program := filepath.Join(t.TempDir(), "priomq")
	if err := build(strings.TrimSpace(string(source)), program); err != nil {
		t.Fatal(err)
	}
	return func(cmd *exec.Cmd) error {
		cmd.Path, cmd.Args[0] = program, program
		return cmd.Start()
	}
}

func TestLastRelease(t *testing.T) {
	t.Parallel()
	launchReleased := buildLastRelease(t)

	// Each case acts from the first node to the second, and runs with either as the released one.
	for i, direction := range []string{"old to new", "new to old"} {
		t.Run("cluster/"+direction, func(t *testing.T) {
			c := newCluster(t, 2, "")
			c[i].launch = launchReleased
			c[0].start()
			publish(t, c[0].connect(options{}), retained(on("state/early", "early", "")))
			c.revive(1)
			expectMessagesCross(t, c[0], c[1])
			expectRetainedCross(t, c[0], c[1])
			expectGroupSpans(t, c[0], c[1])
			expectSessionMoves(t, c[0], c[1])
		})
		t.Run("bridge/"+direction, func(t *testing.T) {
			site, far := newBroker(t, ""), newBroker(t, "")
			[]*broker{site, far}[i].launch = launchReleased
			far.start()
			site.configure(bridgeTo(far.url("mqtt"), bothWays))
			site.start()
			here, there := expectBothWays(t, site, far.url("mqtt"))
			alarm := on("data/fire", "alarm", "high")
			publish(t, here, alarm)
			expectSame(t, "the label", there.Take().User, alarm.User)
		})
	}

	t.Run("lossless topic", func(t *testing.T) {
		c := newCluster(t, 2, "priority: {levels: [high, low]}")
		c[0].launch = launchReleased
		c[1].configureNode(waitForThree, "")
		c.start()
		old := c[0].subscriber("data", 1)
		slow, release := c[1].hold("slow", "data")
		pub, bulk := c[1].connect(options{Version: mqtttest.V311}), series(20, kilobyte("bulk", ""))
		sendAhead(pub, bulk...)
		pub.Ping()
		release()
		expectAll(t, slow, bulk)
		expectAll(t, old, bulk)
		expectAccepted(t, pub, 1, len(bulk))
	})

	t.Run("takeover with no right", func(t *testing.T) {
		c := newPlant(t)
		c[0].launch = launchReleased
		c.start()
		plc, guest := c[1].connect(lastingAs("ann", "plc")), lastingAs("guest", "plc")
		plc.Subscribe("plant/#", 1)
		expectLoginCode(t, c[0].url("mqtt"), guest, 0x89)
		guest.Persistent = false
		expectDisconnect(t, c[0].connect(guest), 0x8e)
		publish(t, c[0].connect(as("ann")), on("plant/alarm", "fire", ""))
		expectOrder(t, plc, "fire")
	})

	t.Run("session with a grant", func(t *testing.T) {
		c := newCluster(t, 2, "")
		c[0].launch = launchReleased
		c[1].configureNode(tokenAuth, "")
		c[1].putFile("secret", tokenSecret)
		c.start()
		plc := c[1].connect(lastingWith(t, "plc", claims{"sub": "ann", "topics": []string{"plant/#"}}))
		plc.Subscribe("#", 1)
		expectLoginCode(t, c[0].url("mqtt"), lastingAs("ann", "plc"), 0x89)
		publish(t, c[0].connect(options{}), on("secret/a", "leak", ""), on("plant/alarm", "fire", ""))
		expectOrder(t, plc, "fire")
	})

	t.Run("data folder with voters", func(t *testing.T) {
		c := newCluster(t, 3, "")
		c[0].launch = launchReleased
		expectSessionsJoinTheLog(t, c)
	})

	t.Run("data folder", func(t *testing.T) {
		b := newBroker(t, "")
		launchCurrent := b.launch
		b.launch = launchReleased
		b.start()
		b.subscribeAndLeave(reader, "data")
		publish(t, b.connect(options{}), msg("bulk", ""), atQoS(2, msg("once", "medium")), msg("alarm", "high"), retained(on("state", "kept", "")))
		b.stop()

		b.launch = launchCurrent
		b.start()
		publish(t, b.connect(options{}), msg("later", ""))
		expectOrder(t, b.connect(reader), "alarm once bulk later")
		expectOrder(t, subscribed(t, b.url("mqtt"), options{}, "state"), "kept")
	})
}

func expectMessagesCross(t *testing.T, from, to *clusterNode) {
	t.Helper()
	pub, sub := from.connect(options{}), to.subscriber("live", 2)
	for qos, level := range []string{"low", "medium", "high"} {
		sent := atQoS(byte(qos), on("live", level, level))
		publish(t, pub, sent)
		got := expectOrder(t, sub, level)[0]
		expectSame(t, "the QoS and the label", []any{got.QoS, got.User}, []any{sent.QoS, sent.User})
	}
}

// expectRetainedCross needs state/early to have been retained before the nodes met.
func expectRetainedCross(t *testing.T, from, to *clusterNode) {
	t.Helper()
	publish(t, from.connect(options{}), retained(on("state/late", "late", "")))
	for _, name := range []string{"early", "late"} {
		expectOrder(t, to.subscriber("state/"+name, 1), name) // waits until it has come
		expectSame(t, "RETAIN", expectOrder(t, to.subscriber("state/"+name, 1), name)[0].Retain, true)
	}
}

// expectGroupSpans gives the publisher's node a member whose hands are full.
func expectGroupSpans(t *testing.T, from, to *clusterNode) {
	t.Helper()
	pub, busy := from.connect(options{}), from.connect(options{ReceiveMaximum: 1})
	busy.Subscribe("$share/group/jobs", 1)
	publish(t, pub, on("jobs", "first", ""))
	expectSame(t, "the local member's job", nameOf(busy.Receive()), "first")
	idle := to.subscriber("$share/group/jobs", 1)
	publish(t, pub, on("jobs", "second", ""))
	expectOrder(t, idle, "second")
}

func expectSessionMoves(t *testing.T, from, to *clusterNode) {
	t.Helper()
	pub := from.connect(options{})
	from.subscribeAndLeave(reader, "data")
	publish(t, pub, series(2, msg("queued", ""))...)
	sub := to.resume(reader)
	expectOrder(t, sub, "queued1 queued2")
	publish(t, pub, msg("later", ""))
	expectOrder(t, sub, "later")
}
