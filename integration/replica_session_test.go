package integration

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/mochi-mqtt/server/v2/packets"

	"github.com/priomq/priomq/internal/lab/mqtttest"
)

func (n *clusterNode) loseDisk() {
	n.t.Helper()
	n.kill()
	if err := os.RemoveAll(filepath.Join(n.dir, "priomq-data")); err != nil {
		n.t.Fatal(err)
	}
}

// fleeting is mortal with a clean session.
func fleeting(name string) options {
	o := mortal(name)
	o.Persistent = false
	return o
}

// insist publishes until a node has a quorum. QoS 1 messages may then arrive twice.
func insist(t *testing.T, c *mqtttest.Client, m message) {
	t.Helper()
	eventually(t, nameOf(m)+" is acknowledged", func() bool { return c.Publish(m) < 0x80 })
}

// knock sends a CONNECT, and returns the CONNACK's code.
func (n *clusterNode) knock(connect packets.Packet) (*mqtttest.Client, byte) {
	n.t.Helper()
	c := mqtttest.New(n.t, mqtttest.Dial(n.t, nil, n.url("mqtt")), mqtttest.V5)
	c.Send(connect)
	c.Connack = c.Expect(packets.Connack)
	return c, c.Connack.ReasonCode
}

// failOver connects as soon as the node has a quorum, and expects the session to be there.
func (n *clusterNode) failOver(id string) (c *mqtttest.Client) {
	n.t.Helper()
	eventually(n.t, n.name+" takes "+id, func() bool {
		var code byte
		c, code = n.knock(options{ID: id, Persistent: true}.Packet())
		return code == 0
	})
	expectSame(n.t, "Session Present", c.Connack.SessionPresent, true)
	return c
}

func TestReplicatedSessionOutlivesItsNodeAndItsDisk(t *testing.T) {
	t.Parallel()
	c := startReplicated(t, 4, "")
	first := c[0].connect(options{ID: "dev", Persistent: true})
	first.Subscribe("data", 2)
	first.Subscribe("#", 0)
	pub := c[3].connect(options{ID: "pub", Persistent: true}) // on the follower
	publish(t, pub, atQoS(2, msg("taken", "low")))
	expectOrder(t, first, "taken")
	publish(t, pub, atQoS(2, msg("open", "high")))
	open := first.Receive()
	publish(t, pub, toRetain("state", "kept"), atQoS(0, on("other", "live", "")))
	expectOrder(t, first, "kept live")
	pub.Send(publishPacket(77, atQoS(2, msg("once", "low"))))
	pub.Expect(packets.Pubrec)

	c[0].loseDisk()
	pub = c[1].failOver("pub")
	pub.Send(publishPacket(77, atQoS(2, msg("once", "low"))))
	expectSame(t, "the code of the repeat", pub.Expect(packets.Pubrec).ReasonCode, 0)
	publish(t, pub, msg("l1", "low"), msg("n1", "medium"), atQoS(2, msg("l2", "low")), msg("alarm", "high"))

	second := c[2].failOver("dev")
	again := second.Take()
	expectSame(t, "the open message", []any{nameOf(again), again.ID, again.Dup}, []any{"open", open.ID, true})
	expectOrder(t, second, "alarm n1 once l1 l2")
	expectNothingSent(t, second)

	c[0].start()
	c.awaitQuorum()
	eventually(t, "the blank node has the retained message", func() bool {
		late := c[0].subscriber("state", 1)
		defer late.Disconnect()
		late.Send(packets.Packet{FixedHeader: mqtttest.Header(packets.Pingreq)})
		return late.Next().FixedHeader.Type == packets.Publish
	})
	third := c[0].failOver("dev")
	expectSame(t, "the old connection's end", second.Expect(packets.Disconnect).ReasonCode, 0x8E)
	publish(t, pub, msg("last", ""))
	expectOrder(t, third, "last")
}

func TestBlankNodeCatchesUpFromASnapshot(t *testing.T) {
	t.Parallel()
	c := startReplicated(t, 3, "log: {level: debug}")
	c[0].subscribeAndLeave(options{ID: "dev", Persistent: true}, "data")
	leader := c.leader()
	blank, others := c[(leader+1)%3], nodes{c[leader], c[(leader+2)%3]}
	blank.loseDisk()
	// Either of the others may lead in the end, so both must have cut their logs short.
	isWhole := func(n *clusterNode) bool { return !strings.Contains(n.log.String(), "compacting logs") }
	var pubs []*mqtttest.Client // each adds an entry to the log in a round, and they share its commit
	for i := range 4 {
		pubs = append(pubs, others[i%2].connect(options{}))
	}
	sent := 0
	for round := 0; round%25 != 0 || slices.ContainsFunc(others, isWhole); round++ {
		if round > 25_000 {
			t.Fatal("the log is never cut short")
		}
		for _, pub := range pubs {
			pub.Send(publishPacket(1, msg("m", "low")))
		}
		for _, pub := range pubs {
			if pub.Expect(packets.Puback).ReasonCode < 0x80 {
				sent++
			}
		}
	}
	blank.start()
	blank.awaitLog(fields{"message": "this node has taken a copy of the cluster's sessions"})
	insist(t, pubs[0], msg("last", "low"))
	if got := countBefore(blank.failOver("dev"), "last"); got < sent {
		t.Errorf("%d of %d messages came", got, sent)
	}
}

func TestReplicatedSessionsExpireAndObeyTheAccessRules(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, "")
	for _, n := range c {
		n.putFile("acl", "topic readwrite data\ntopic readwrite will\ntopic write secret\n")
		n.configureNode("auth: {anonymous: true, acl_file: acl}", threeVoters)
	}
	c.startTogether()
	c[0].subscribeAndLeave(options{ID: "dev", Persistent: true}, "#")
	pub := c[1].connect(options{})
	expectSame(t, "the code for a topic that nobody may read", pub.Publish(on("secret", "hidden", "")), 0x10)

	brief := options{ID: "brief", Persistent: true, Will: &message{Topic: "will", Payload: "gone", QoS: 1}}.Packet()
	brief.Properties.SessionExpiryInterval, brief.Connect.WillProperties.WillDelayInterval = 1, 3600
	device, _ := c[2].knock(brief)
	device.Close()
	expectOrder(t, c[1].failOver("dev"), "gone")
	expectSame(t, "Session Present after the expiry", c[0].connect(options{ID: "brief", Persistent: true}).Connack.SessionPresent, false)

	c[2].connect(options{ID: "dev"}).Disconnect()
	expectSame(t, "Session Present after a clean start", c[0].connect(options{ID: "dev", Persistent: true}).Connack.SessionPresent, false)
}

func TestReplicatedWillIsSentOnceAndNotForAClientThatIsBack(t *testing.T) {
	t.Parallel()
	c := startReplicated(t, 3, "")
	live := c[1].subscriber("will", 1)
	c[1].subscribeAndLeave(options{ID: "audit", Persistent: true}, "will")
	c[0].connect(mortal("back"))
	c[0].connect(fleeting("gone"))
	c[2].connect(mortal("moved"))
	c[1].connect(mortal("moved"))
	expectOrder(t, live, "moved") // as on one node, a takeover ends the old connection with its will

	c[0].kill()
	c[2].failOver("back")
	expectOrder(t, live, "gone")
	c[0].start()
	c.awaitQuorum()
	publish(t, c[0].connect(options{}), on("will", "end", ""))
	expectOrder(t, live, "end")
	expectOrder(t, c[0].failOver("audit"), "moved gone end")
}
