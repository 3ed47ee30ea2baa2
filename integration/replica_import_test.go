package integration

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/mochi-mqtt/server/v2/packets"
)

const sessionsMoved = "this node's stored sessions have moved into the replicated log"

func persistent(id string) options { return options{ID: id, Persistent: true} }

func (c nodes) setVoters() {
	for _, n := range c {
		n.configureNode("", threeVoters)
	}
}

// expectSessionsJoinTheLog starts with the first node alone, as whatever program it launches.
func expectSessionsJoinTheLog(t *testing.T, c nodes) {
	t.Helper()
	c[0].configure("")
	c[0].start()
	dev, pub := c[0].connect(options{ID: "dev", Persistent: true, ReceiveMaximum: 2}), c[0].connect(persistent("pub"))
	dev.Subscribe("data", 2)
	publish(t, pub, atQoS(2, msg("taken", "low")), atQoS(2, msg("open", "low")))
	taken, open := dev.Receive(), dev.Receive()
	dev.Send(packets.Packet{FixedHeader: packets.FixedHeader{Type: packets.Pubrec}, PacketID: taken.ID})
	dev.Expect(packets.Pubrel)
	dev.Close()
	bulk := series(300, kilobyte("bulk", "low"))
	sendAhead(pub, bulk...)
	expectAccepted(t, pub, 1, len(bulk))
	publish(t, pub, msg("alarm", "high"), toRetain("state", "kept"))
	pub.Send(publishPacket(777, atQoS(2, msg("once", "medium"))))
	pub.Expect(packets.Pubrec)
	c[0].subscribeAndLeave(persistent("worker"), "$share/g/jobs")
	publish(t, pub, on("jobs", "job", ""))
	dying := options{ID: "dying", Persistent: true, Will: &message{Topic: "data", Payload: "gone", QoS: 1}}.Packet()
	dying.Connect.WillProperties.WillDelayInterval = 3600
	c[0].knock(dying)
	c[0].stop()

	c[0].launch = c[1].launch
	c.setVoters()
	c.startTogether()
	c[0].awaitLog(fields{"message": sessionsMoved})
	c[1].failOver("pub").Close()
	c[0].loseDisk()

	pub = c[1].failOver("pub")
	pub.Send(publishPacket(777, atQoS(2, msg("once", "medium"))))
	pub.Expect(packets.Pubrec)
	c[1].connect(options{ID: "dying"}).Disconnect() // which ends its session
	publish(t, pub, msg("later", "low"))
	dev = c[2].failOver("dev")
	expectSame(t, "the identifier of the PUBREL", dev.Expect(packets.Pubrel).PacketID, taken.ID)
	expectOrder(t, dev, "alarm once")
	again := dev.Take()
	expectSame(t, "the open message", []any{nameOf(again), again.ID, again.Dup}, []any{"open", open.ID, true})
	expectAll(t, dev, bulk)
	expectOrder(t, dev, "gone later")
	expectOrder(t, c[2].subscriber("state", 1), "kept")
	expectOrder(t, c[2].subscriber("$share/g/jobs", 1), "job")
}

func TestNodeTakesItsSessionsIntoReplication(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, "")
	expectSessionsJoinTheLog(t, c)

	c[1].stop()
	c[1].configureNode("", "")
	c[1].spawn()
	if c[1].wait() == 0 || !strings.Contains(c[1].log.String(), "cannot be served without cluster.voters") {
		t.Fatal("the node has started without its replicated sessions")
	}
	if err := os.Rename(filepath.Join(c[1].dir, "priomq-data", "replica"), filepath.Join(c[1].dir, "aside")); err != nil {
		t.Fatal(err)
	}
	c[1].start()
}

func TestMeshTakesItsSessionsAndLanesIntoReplication(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 5, "")
	c[0].subscribeAndLeave(persistent("dev"), "data")
	c[3].subscribeAndLeave(persistent("edge"), "data")
	c[0].subscribeAndLeave(persistent("twin"), "data")
	c[0].stop()
	c[3].stop()
	c[4].stop() // for good
	c.awaitLost(0)
	c[1].subscribeAndLeave(persistent("twin"), "data")
	publish(t, c[1].connect(options{}), atQoS(2, msg("both", "")))
	c[1].stop()
	publish(t, c[2].connect(options{}), atQoS(2, msg("queued", "")))
	c[2].stop()

	c.setVoters()
	c[2].configureNode(adminOnLoopback, threeVoters)
	c[:3].startTogether()
	_, code := c[1].knock(persistent("edge").Packet())
	expectSame(t, "the code while a follower is missing", code, 0x88)
	pub := c[2].connect(options{})
	expectSame(t, "a publisher's", pub.Publish(atQoS(2, msg("refused", ""))), 0x97)

	c[2].operator().expect(http.StatusServiceUnavailable, "GET /readyz")

	c[3].start()
	c.awaitConnected()
	c[2].operator().expect(http.StatusOK, "DELETE /api/v1/cluster/members/n4")
	c[2].failOver("edge").Disconnect()
	publish(t, pub, atQoS(2, msg("later", "")))
	for _, id := range []string{"dev", "edge", "twin"} {
		sub := c[2].failOver(id)
		got := nameOf(sub.Take()) + " " + nameOf(sub.Take())
		if got != "both queued" && got != "queued both" { // they come from two nodes
			t.Fatalf("%s got %s", id, got)
		}
		expectOrder(t, sub, "later")
	}
}

func TestLateNodeIsNotReadyUntilItsSessionsAreInTheLog(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 5, "")
	c[3:].start()
	late := c[3]
	late.subscribeAndLeave(persistent("dev"), "data")
	publish(t, c[4].connect(options{}), msg("kept", ""))
	c[4].stop() // for good
	late.stop()
	c.setVoters()
	c[:3].startTogether()

	late.configureNode(adminOnLoopback, threeVoters)
	late.start()
	c.awaitQuorum()
	o := late.operator()
	o.expect(http.StatusServiceUnavailable, "GET /readyz")
	o.expect(http.StatusOK, "DELETE /api/v1/cluster/members/n4")
	o.awaitMetrics("cluster_caught_up 1")
	expectOrder(t, c[0].failOver("dev"), "kept")
}

func TestImportOutlivesKills(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, "")
	c[0].configure("")
	c[0].start()
	const sessions = 8
	for i := range sessions {
		c[0].subscribeAndLeave(persistent(fmt.Sprint("dev", i)), "data")
	}
	pub, bulk := c[0].connect(options{}), series(500, kilobyte("bulk", ""))
	sendAhead(pub, bulk...)
	expectAccepted(t, pub, 1, len(bulk))
	c[0].stop()

	c.setVoters()
	c[1].spawn()
	c[2].spawn()
	random := rand.New(rand.NewPCG(1, 2))
	for range 2 {
		c[0].spawn()
		eventually(t, "the import can begin", c[0].hasQuorum)
		time.Sleep(time.Duration(20+random.IntN(80)) * time.Millisecond)
		c[0].kill()
	}
	c[0].start()
	c[1].awaitReady()
	c[1].failOver("dev0").Disconnect()
	publish(t, c[1].connect(options{}), msg("later", ""))
	for i := 1; i < sessions; i++ {
		dev := c[1].failOver(fmt.Sprint("dev", i))
		expectAll(t, dev, bulk)
		expectOrder(t, dev, "later")
	}
}
