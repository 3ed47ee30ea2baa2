//go:build unix

package integration

import (
	"strings"
	"syscall"
	"testing"

	"github.com/mochi-mqtt/server/v2/packets"
)

func TestMinorityServesCleanSessionsAndRefusesTheRest(t *testing.T) {
	t.Parallel()
	c := startReplicated(t, 3, "")
	n := c[0]
	device := n.connect(options{ID: "dev", Persistent: true})
	device.Subscribe("data", 2)
	c[1].kill()
	c[2].kill()
	eventually(t, "the node knows that it has no quorum", func() bool { return !n.hasQuorum() })

	clean, pub := n.connect(options{ID: "clean"}), n.connect(options{ID: "pub"})
	clean.Subscribe("plain", 2)
	clean.Subscribe("will", 1)
	publish(t, pub, on("plain", "q1", ""), atQoS(2, on("plain", "q2", "")), atQoS(0, msg("q0", "")))
	expectOrder(t, clean, "q1 q2")
	expectOrder(t, device, "q0")
	n.connect(fleeting("mortal")).Close()
	expectOrder(t, clean, "mortal")

	for _, m := range []message{msg("bulk", "low"), atQoS(2, msg("exact", "high")), toRetain("state", "x"), msg("alarm", "high")} {
		pub.Send(publishPacket(9, m))
		if ack := pub.Next(); ack.ReasonCode != 0x97 || !strings.Contains(ack.Properties.ReasonString, "majority") {
			t.Errorf("%s got %#x %q", nameOf(m), ack.ReasonCode, ack.Properties.ReasonString)
		}
	}
	expectOrder(t, device, "alarm")
	_, code := n.knock(options{ID: "dev", Persistent: true}.Packet())
	expectSame(t, "the code for a persistent session", code, 0x88)
	expectNothingSent(t, device)

	c[1].start()
	c.awaitQuorum()
	insist(t, pub, msg("after", ""))
	expectOrder(t, c[1].failOver("dev"), "after")
	c[1].connect(options{ID: "clean"})
	expectSame(t, "the end of the connection that began without a quorum", clean.Expect(packets.Disconnect).ReasonCode, 0x8E)
}

func TestAlarmReachesAnotherNodeWhileNothingCanBeCommitted(t *testing.T) {
	t.Parallel()
	c := startReplicated(t, 4, "")
	device := c[3].connect(options{ID: "dev", Persistent: true})
	device.Subscribe("data", 1)
	pub := c[0].connect(options{})
	publish(t, pub, msg("first", "high"))
	expectOrder(t, device, "first")
	for _, n := range c[1:3] {
		n.signal(syscall.SIGSTOP)
		defer n.signal(syscall.SIGCONT)
	}
	for i, m := range []message{msg("a1", "high"), msg("a2", "high")} {
		pub.Send(publishPacket(uint16(100+i), m))
	}
	expectOrder(t, device, "a1 a2")
	for _, n := range c[1:3] {
		n.signal(syscall.SIGCONT)
	}
	pub.Expect(packets.Puback)
	pub.Expect(packets.Puback)
	insist(t, pub, msg("end", "low"))
	expectOrder(t, device, "end")
	expectNothingSent(t, device)
}

// MQTT 5 has 0x88 for CONNACK only, and some clients crash on it in a DISCONNECT.
func TestExchangeInDoubtEndsWithACodeThatDisconnectMayHave(t *testing.T) {
	t.Parallel()
	c := startReplicated(t, 3, "")
	c[0].subscribeAndLeave(options{ID: "dev", Persistent: true}, "data")
	pub := c[0].connect(options{ID: "pub", Persistent: true})
	pub.Send(publishPacket(9, atQoS(2, msg("exact", ""))))
	pub.Expect(packets.Pubrec)
	c[1].kill()
	c[2].kill()
	eventually(t, "the node knows that it has no quorum", func() bool { return !c[0].hasQuorum() })
	pub.Send(packets.Packet{FixedHeader: packets.FixedHeader{Type: packets.Pubrel, Qos: 1}, PacketID: 9})
	expectSame(t, "the code", pub.Expect(packets.Disconnect).ReasonCode, 0x89)
}

func TestWokenNodeEndsTheConnectionsWhoseWillsWereSent(t *testing.T) {
	t.Parallel()
	c := startReplicated(t, 3, "")
	live := c[1].subscriber("will", 1)
	device := c[0].connect(mortal("dev"))
	thaw := c[0].freeze()
	expectOrder(t, live, "dev")
	thaw()
	expectSame(t, "the code", device.Expect(packets.Disconnect).ReasonCode, 0x89)
}
