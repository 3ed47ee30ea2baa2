package integration

import (
	"fmt"
	"testing"
	"time"

	"github.com/mochi-mqtt/server/v2/packets"

	"github.com/priomq/priomq/internal/lab/mqtttest"
)

// waitForThree has room for three of kilobyte's messages at the low level, and makes "data" lossless.
const waitForThree = "priority: {levels: [high, {name: low, queue: 4kB}], rules: [{topic: data, when_full: wait}, {topic: alarm, level: high}]}\n"

// sendAhead sends messages with the identifiers from 1, and does not wait for their answers.
func sendAhead(c *mqtttest.Client, messages ...message) {
	for i, m := range messages {
		c.Send(publishPacket(uint16(i+1), m))
	}
}

func expectAccepted(t *testing.T, c *mqtttest.Client, qos byte, count int) {
	t.Helper()
	for id := 1; id <= count && qos > 0; id++ {
		pk := c.Expect([]byte{1: packets.Puback, 2: packets.Pubrec}[qos])
		expectSame(t, "the identifier, code and properties", []int{int(pk.PacketID), int(pk.ReasonCode), len(pk.Properties.User)}, []int{id, 0, 0})
	}
}

func TestLosslessTopicHoldsOnlyItsPublisher(t *testing.T) {
	t.Parallel()
	for _, version := range []byte{mqtttest.V311, mqtttest.V5} {
		for qos := range byte(3) {
			t.Run(fmt.Sprint("version ", version, " QoS ", qos), func(t *testing.T) {
				t.Parallel()
				b := startBroker(t, inMemory+waitForThree)
				slow, release := b.hold("slow", "data")
				pub, bulk := b.connect(options{Version: version}), series(20, atQoS(qos, kilobyte("bulk", "")))
				sendAhead(pub, bulk...)
				pub.Ping()
				other := b.connect(options{})
				other.Subscribe("other", 1)
				publish(t, other, on("other", "free", ""))
				expectOrder(t, other, "free")
				release()
				expectAll(t, slow, bulk)
				expectAccepted(t, pub, qos, len(bulk))
			})
		}
	}
}

func TestLosslessTopicWaitsForRoomOnDiskAndInGroups(t *testing.T) {
	t.Parallel()
	for _, filter := range []string{"data", "$share/g/data"} {
		b := startBroker(t, waitForThree+"storage: {max_session: 1MiB}")
		b.subscribeAndLeave(reader, filter)
		pub, bulk := b.connect(options{Version: mqtttest.V311}), series(12, sized(100_000, msg("bulk", "")))
		sendAhead(pub, bulk...)
		pub.Ping()
		expectAll(t, b.connect(reader), bulk)
		expectAccepted(t, pub, 1, len(bulk))
	}
}

func TestHeldPublisherSendsAlarmsAndAcknowledges(t *testing.T) {
	t.Parallel()
	b := startBroker(t, inMemory+waitForThree)
	watcher, c := b.connect(options{}), b.connect(options{})
	watcher.Subscribe("alarm", 1)
	c.Subscribe("data", 1) // only its own acknowledgements can make room
	bulk := series(10, kilobyte("bulk", ""))
	sendAhead(c, append(bulk[:10:10], on("alarm", "fire", ""))...)
	expectOrder(t, watcher, "fire")
	expectAll(t, c, bulk)
	expectAccepted(t, c, 1, len(bulk)+1)
}

func TestHeldPublisherOutlivesItsKeepAlive(t *testing.T) {
	t.Parallel()
	b := startBroker(t, inMemory+waitForThree)
	b.subscribeAndLeave(reader, "data")
	pub, connect := mqtttest.New(t, mqtttest.Dial(t, nil, b.url("mqtt")), mqtttest.V311), options{ID: "pub"}.Packet()
	connect.Connect.Keepalive = 1
	pub.Send(connect)
	pub.Expect(packets.Connack)
	bulk := []message{kilobyte("first", ""), sized(5000, msg("held", "")), sized(1<<20, msg("last", ""))} // after which nothing is read
	sendAhead(pub, bulk...)
	for begun := time.Now(); time.Since(begun) < 2*time.Second; {
		pub.Expect(packets.Pingresp)
	}
	expectAll(t, b.connect(reader), bulk)
	expectAccepted(t, pub, 1, len(bulk))
}

func TestHeldMessagesOutliveADisconnectAndNotTheBroker(t *testing.T) {
	t.Parallel()
	b := startBroker(t, inMemory+waitForThree)
	slow, release := b.hold("slow", "data")
	pub, bulk := b.connect(options{}), series(10, atQoS(0, kilobyte("bulk", "")))
	sendAhead(pub, bulk...)
	pub.Ping()
	pub.Send(mqtttest.Packet{FixedHeader: mqtttest.Header(packets.Disconnect)})
	pub.Close()
	release()
	expectAll(t, slow, bulk)

	pub = b.connect(options{})
	sendAhead(pub, series(10, kilobyte("unanswered", ""))...)
	pub.Ping()
	b.stop()
}

func TestAcknowledgementCountsTheSessionsThatDropped(t *testing.T) {
	t.Parallel()
	b := startBroker(t, roomForThree)
	b.subscribeAndLeave(reader, "#")
	b.subscribeAndLeave(options{ID: "second", Persistent: true}, "#")
	pub := b.connect(options{})
	sendAhead(pub, series(3, kilobyte("bulk", ""))...)
	expectAccepted(t, pub, 1, 3)
	b.connect(options{}).Subscribe("#", 1)
	for qos, kind := range map[byte]byte{1: packets.Puback, 2: packets.Pubrec} {
		pub.Send(publishPacket(uint16(qos), atQoS(qos, kilobyte("extra", ""))))
		ack := pub.Expect(kind)
		expectSame(t, "the code", ack.ReasonCode, 0)
		expectSame(t, "the properties", ack.Properties.User, []packets.UserProperty{{Key: "dropped", Val: "2"}})
	}
}

func TestLosslessTopicHoldsItsPublisherOnAnotherNode(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 2, withAdmin+waitForThree)
	for _, filter := range []string{"data", "$share/g/data"} {
		slow, other := c[1].subscriber(filter, 1), c[1].subscriber("other", 1)
		pub, free := c[0].connect(options{Version: mqtttest.V311}), c[0].connect(options{})
		bulk := series(10, kilobyte("bulk", ""))
		sendAhead(pub, bulk...)
		pub.Ping()
		publish(t, free, on("other", "free", ""))
		expectOrder(t, other, "free")
		c[1].subscriber("sync", 1) // its SUBACK follows what that node has said of its room

		before := c[1].crossed(c[0])[1]
		late := c[0].connect(options{})
		sendAhead(late, kilobyte("late", ""))
		late.Ping()
		publish(t, free, on("other", "free", ""))
		expectOrder(t, other, "free")
		expectSame(t, "the messages that crossed", c[1].crossed(c[0])[1]-before, 1)

		got := map[string]bool{}
		for range len(bulk) + 1 {
			got[nameOf(slow.Take())] = true
		}
		expectSame(t, "the different messages", len(got), len(bulk)+1)
		expectAccepted(t, pub, 1, len(bulk))
		expectAccepted(t, late, 1, 1)
		slow.Disconnect()
	}
}

func TestLosslessTopicHoldsWhatComesOverABridge(t *testing.T) {
	t.Parallel()
	for _, protocol := range []string{"5", "3.1.1"} {
		far := startBroker(t, inMemory)
		b := startBroker(t, inMemory+waitForThree+bridgeTo(far.url("mqtt"), "protocol: "+protocol+", in: [{topic: data, qos: 2}, alarm]"))
		fast, watcher := subscribed(t, b.url("mqtt"), options{}, "data"), subscribed(t, b.url("mqtt"), options{}, "alarm")
		slow, release := b.hold("slow", "data")
		pub := far.connect(options{})
		eventually(t, "the bridge has subscribed", func() bool { return pub.Publish(on("alarm", "ready", "")) == 0 })
		expectOrder(t, watcher, "ready")
		bulk := append(series(2, kilobyte("early", "")), series(100, atQoS(2, kilobyte("bulk", "")))...)
		publish(t, pub, append(bulk[:len(bulk):len(bulk)], on("alarm", "fire", "high"))...)
		expectOrder(t, watcher, "fire")
		release()
		for i := range bulk {
			expectAll(t, slow, bulk[i:i+1])
			expectAll(t, fast, bulk[i:i+1])
		}
	}
}
