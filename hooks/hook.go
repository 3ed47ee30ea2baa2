package hooks

import (
	mqtt "github.com/mochi-mqtt/server/v2"
	"github.com/mochi-mqtt/server/v2/packets"
)

// hook passes mochi's events to the connection that they concern.
type hook struct {
	mqtt.HookBase
}

func connOf(cl *mqtt.Client) *conn { return cl.Net.Conn.(*conn) }

func (*hook) ID() string { return "priomq" }

func (*hook) Provides(event byte) bool {
	switch event {
	case mqtt.OnPacketRead, mqtt.OnConnectAuthenticate, mqtt.OnPacketEncode, mqtt.OnSessionEstablished:
		return true
	default:
		return false
	}
}

// OnPacketRead acts on each decoded packet. The later hooks come too late:
// before OnPublish mochi has dropped $SYS messages unanswered and taken unknown
// aliases, and after OnSubscribe it fills an index whose matching is wrong.
func (*hook) OnPacketRead(cl *mqtt.Client, pk packets.Packet) (packets.Packet, error) {
	c := connOf(cl)
	if c.hooked != nil && !c.packetRead(&pk) {
		return packets.Packet{}, nil
	}
	switch pk.FixedHeader.Type {
	case packets.Publish:
		if c.plain.packet == nil {
			c.publish(&pk)
		} else {
			c.failure = c.publishRun()
		}
	case packets.Subscribe:
		c.subscribe(&pk)
	case packets.Unsubscribe:
		c.unsubscribe(&pk)
	case packets.Connect:
		c.connect(&pk)
		return pk, c.rejection()
	case packets.Disconnect:
		c.disconnect(&pk)
	}
	return packets.Packet{}, nil
}

// OnSessionEstablished ends mochi's client. Its loop would act on each packet again,
// and it keeps a second goroutine for writes that it never makes.
func (*hook) OnSessionEstablished(cl *mqtt.Client, _ packets.Packet) {
	c := connOf(cl)
	if cl.Stop(nil); c.hooked != nil {
		c.established()
	}
}

// OnConnectAuthenticate lets in whoever connect has not refused. mochi would give
// every refusal the same code.
func (*hook) OnConnectAuthenticate(*mqtt.Client, packets.Packet) bool { return true }

// OnPacketEncode completes the CONNACK.
func (*hook) OnPacketEncode(cl *mqtt.Client, pk packets.Packet) packets.Packet {
	if pk.FixedHeader.Type == packets.Connack {
		connOf(cl).welcome(&pk)
	}
	return pk
}
