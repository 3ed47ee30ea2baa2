package integration

import (
	"testing"

	"github.com/eclipse/paho.golang/packets"

	"github.com/priomq/priomq/internal/lab/mqtttest"
)

const allowControls = "limits: {allow_control_characters: true}"

func TestControlCharactersFromAClientAreRefused(t *testing.T) {
	t.Parallel()
	b := startBroker(t, "")
	watcher := b.connect(options{})
	watcher.Subscribe("#", 1)
	for _, body := range []string{mqttString("a\r") + "\x00", mqttString("a") + counted("\x26"+mqttString("k")+mqttString("\uffff"))} {
		c := b.connect(options{})
		c.SendBytes([]byte(framed(0x31, body+"odd")))
		expectDisconnect(t, c, 0x81)
	}
	b.awaitLog(fields{"reason": "control_character"})
	b.expectTurnedAway(options{Version: mqtttest.V5, Will: &message{Topic: "a\x01", Payload: "will"}}, 0x81)
	expectSame(t, "the codes", subackCodes(b.connect(options{}), "a\n", "a"), []byte{0x8f, 1})

	// The refused message's packet identifier must not make the next one a repeat.
	old := options{ID: "old", Version: mqtttest.V311, Persistent: true}
	c := b.connect(old)
	c.SendBytes([]byte(framed(0x34, mqttString("a\t")+"\x00\x01odd")))
	expectSame(t, "the answers", len(c.ExpectClosed()), 0)
	b.connect(old).Publish(atQoS(2, on("a", "good", "")))
	expectOnly(t, watcher, "good")
}

func TestControlCharactersInTheStoreReachNoClient(t *testing.T) {
	t.Parallel()
	b := startBroker(t, allowControls)
	absent := options{ID: "absent", Persistent: true}
	c := b.connect(absent)
	c.Subscribe("#", 1)
	publish(t, b.connect(options{}), retained(on("a\r", "odd", "")), retained(on("b", "good", "")))
	expectSame(t, "the allowed topic", c.Receive().Topic, "a\r")
	c.Disconnect()
	b.stop()
	b.configure("")
	b.start()
	expectOnly(t, b.connect(absent), "good")
	c = b.connect(options{})
	c.Subscribe("#", 1)
	expectOnly(t, c, "good")
}

func TestControlCharactersFromAnotherNodeReachNoClient(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2, "")
	c[0].configureNode(allowControls, "")
	c.start()
	sub := c[1].subscriber("#", 1)
	publish(t, c[0].connect(options{}), on("a\x01", "odd", ""), on("a", "good", ""))
	expectOrder(t, sub, "good")
}

func TestControlCharactersFromABridgeAreDropped(t *testing.T) {
	t.Parallel()
	b, far := startScripted(t, bothWays, "")
	far.accept(packets.Properties{})
	sub := b.connect(options{})
	sub.Subscribe("#", 1)
	far.publish(1, on("site/data/a\r", "odd", ""))
	far.publish(2, on("site/data/a", "good", ""))
	expectSame(t, "the answer", next[*packets.Puback](far).PacketID, 1)
	expectOrder(t, sub, "good")
	b.awaitLog(fields{"reason": "control_character"})
}

func TestControlCharactersInAConnectAreRefused(t *testing.T) {
	t.Parallel()
	b, lax := startBroker(t, ""), startBroker(t, allowControls)
	for code, o := range map[byte]options{
		0x85: {Version: mqtttest.V5, ID: "a\n"},
		0x86: {Version: mqtttest.V5, ID: "a", User: "u\u009b"},
		2:    {Version: mqtttest.V311, ID: "a\x7f"},
		4:    {Version: mqtttest.V31, ID: "a", User: "u\t"},
		0x81: {Version: mqtttest.V5, ID: "a", Will: &message{Topic: "a", Payload: "will", User: []string{"k", "v\r"}}},
	} {
		b.expectTurnedAway(o, code)
		lax.connect(o).Disconnect()
	}
}

func TestControlCharactersInSplitModeAreRefused(t *testing.T) {
	t.Parallel()
	b := startBroker(t, "")
	c, _ := connectSplit(t, b.url("ws"), options{})
	c.Send(publishPacket(1, sized(100_000, on("a\r", "odd", ""))))
	expectDisconnect(t, c, 0x81)
}

func TestControlCharactersInTheStoreCrossNoBridge(t *testing.T) {
	t.Parallel()
	far := newScript(t)
	b := startBroker(t, bridgeTo(far.url(), bothWays)+allowControls)
	far.accept(packets.Properties{})
	publish(t, b.connect(options{}), on("data/a\r", "odd", ""), on("data/a", "good", ""))
	b.stop()
	b.configure(bridgeTo(far.url(), bothWays))
	b.start()
	far.accept(packets.Properties{})
	expectSame(t, "the first topic", next[*packets.Publish](far).Topic, "site/data/a")
}
