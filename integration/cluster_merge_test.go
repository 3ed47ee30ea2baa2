package integration

import (
	"testing"

	"github.com/mochi-mqtt/server/v2/packets"
)

// startApart runs two nodes that know nothing of each other, until the second restarts.
func startApart(t *testing.T, yaml string) nodes {
	t.Helper()
	c := newCluster(t, 2, yaml)
	peers := c[1].peers
	c[1].peers = nil
	c[1].configureNode(yaml, "")
	c[0].start()
	c[1].start()
	c[1].peers = peers
	c[1].configureNode(yaml, "")
	return c
}

func cleanStart(pk *packets.Packet) { pk.Connect.Clean = true }

func TestClusterOldCleanStartSparesALaterSessionWhoseNodeRestarts(t *testing.T) {
	t.Parallel()
	c := startApart(t, "")
	old := c[0].connectAltered(reader, cleanStart)
	old.Subscribe("data", 2)
	old.Disconnect()
	publish(t, c[0].connect(options{}), msg("earlier", ""))
	c[1].subscribeAndLeave(reader, "new")
	publish(t, c[1].connect(options{}), on("new", "later", ""))
	c[1].kill()
	c.revive(1)

	resumed := c[1].resume(reader)
	expectOrder(t, resumed, "later earlier")
	publish(t, c[0].connect(options{}), on("new", "subscribed", ""))
	expectOrder(t, resumed, "subscribed")
}

func TestClusterLaterCleanStartOutlivesARestart(t *testing.T) {
	t.Parallel()
	c := startApart(t, "")
	c[0].subscribeAndLeave(reader, "data")
	publish(t, c[0].connect(options{}), msg("unwanted", ""))
	c[1].connectAltered(reader, cleanStart).Disconnect()
	c[1].kill()
	c.revive(1)

	c[0].awaitLog(fields{"reason": "session_ended", "client": reader.ID})
	expectOnly(t, c[1].resume(reader), "")
}

func TestClusterCountsWhatAMergeLeavesOut(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 2, "")
	c[0].subscribeAndLeave(reader, "data")
	c[0].kill()
	c.awaitLost(0)
	later, pub := c[1].begin(reader), c[1].connect(options{})
	publish(t, pub, atQoS(2, msg("missed", "")))
	later.Subscribe("data", 2)
	publish(t, pub, atQoS(2, msg("had", "high")))
	expectOrder(t, later, "had")

	c.revive(0)
	expectOrder(t, later, "missed")
	c[1].awaitLog(fields{"reason": "session_ended", "client": reader.ID, "priority": "high"})
	expectSame(t, "the lines about drops", len(c[1].log.find(fields{"reason": "session_ended"})), 1)
}

// A broker with no cluster stores no time of a connection, and nor did the last release.
func TestClusterOldCleanStartSparesALaterSessionThatWasStoredWithNoStamp(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2, "")
	c[0].start()
	c[0].connectAltered(reader, cleanStart).Disconnect()
	c[1].configure("")
	c[1].start()
	c[1].subscribeAndLeave(reader, "data")
	publish(t, c[1].connect(options{}), msg("later", ""))
	c[1].stop()
	c[1].configureNode("", "")
	c.revive(1)
	expectOrder(t, c[0].resume(reader), "later")
}
