package broker

import (
	"testing"

	mqtt "github.com/mochi-mqtt/server/v2"
	"github.com/mochi-mqtt/server/v2/packets"

	"github.com/priomq/priomq/internal/lab/mqtttest"
)

func (p *probe) OnQosDropped(cl *mqtt.Client, pk packets.Packet) {
	p.note("given up", cl.ID, pk.TopicName)
}

func TestOnQosDropped(t *testing.T) {
	t.Parallel()
	p := newProbe(mqtt.OnQosDropped)
	e := newEmbedded(t, Config{}, p).start()
	c := e.connect(as{ID: "c", Persistent: true})
	c.Subscribe("#", 2)
	e.check(e.Publish("refused", nil, false, 2))
	c.Send(packets.Packet{FixedHeader: mqtttest.Header(packets.Pubrec), PacketID: c.Receive().ID, ReasonCode: 0x80})
	p.expect(t, "given up c refused")

	e.check(e.Publish("unanswered", nil, false, 1))
	c.Receive()
	c.Disconnect()
	e.connect(as{ID: "c"})
	p.expect(t, "given up c unanswered")
}
