package integration

import (
	"testing"

	"github.com/priomq/priomq/internal/lab/mqtttest"
)

func TestQuickReconnectFirstReadsTheOldConnection(t *testing.T) {
	t.Parallel()
	const rounds, burst = 8, 2000
	b := startBroker(t, "")
	watcher := b.connect(options{})
	watcher.Subscribe("#", 0)
	var goodbye []byte
	for range burst {
		goodbye = append(goodbye, framed(0x30, mqttString("data")+"x")...)
	}
	goodbye = append(goodbye, 0xe0, 0)
	will := on("will", "gone", "")
	for range rounds {
		b.connect(options{ID: "sensor", Version: mqtttest.V311, Will: &will}).SendBytes(goodbye)
	}
	for range rounds * burst {
		expectSame(t, "the next topic", watcher.Take().Topic, "data")
	}
	expectOnly(t, watcher, "")
}

// newPlant prepares two nodes on which ann may read plant/#, and guest may not.
func newPlant(t *testing.T) nodes {
	t.Helper()
	c := newCluster(t, 2, guardedAuth)
	for _, n := range c {
		n.guard("user ann\ntopic plant/#\nuser guest\ntopic lobby", "ann", "guest")
	}
	return c
}

func TestSessionOutlastsAnIDTakenWhileItsNodeWasDown(t *testing.T) {
	t.Parallel()
	c := newPlant(t)
	c.start()
	c[0].subscribeAndLeave(lastingAs("ann", "plc"), "plant/#")
	publish(t, c[0].connect(as("ann")), on("plant/alarm", "fire", ""))
	c[0].stop()
	c.awaitLost(0)
	guest := c[1].begin(lastingAs("guest", "plc"))
	guest.Subscribe("lobby", 1)
	c.revive(0)
	expectDisconnect(t, guest, 0x8e)
	expectOrder(t, c[1].resume(lastingAs("ann", "plc")), "fire")
}

func TestUserWithNoRightToASessionCannotEndIt(t *testing.T) {
	t.Parallel()
	c := newPlant(t)
	c.start()
	intrude := func() {
		for _, n := range c {
			for _, persistent := range []bool{false, true} {
				guest := lastingAs("guest", "plc")
				guest.Persistent = persistent
				expectLoginCode(t, n.url("mqtt"), guest, loginDenied)
			}
		}
	}
	plc := c[0].connect(lastingAs("ann", "plc"))
	plc.Subscribe("plant/#", 1)
	intrude()
	plc.Ping()
	plc.Disconnect()
	publish(t, c[0].connect(as("ann")), on("plant/alarm", "fire", ""))
	intrude()
	expectSame(t, "the topic", c[0].connect(lastingAs("ann", "plc")).Take().Topic, "plant/alarm")
}
