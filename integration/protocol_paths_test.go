package integration

import (
	"crypto/rand"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/mochi-mqtt/server/v2/packets"

	"github.com/priomq/priomq/internal/lab/mqtttest"
)

// within returns the broker for use in a subtest.
func (b *broker) within(t *testing.T) *broker { return &broker{t: t, urls: b.urls, log: b.log} }

// connectAltered connects with a CONNECT that options alone cannot describe.
func (b *broker) connectAltered(o options, alter func(*packets.Packet)) *mqtttest.Client {
	b.t.Helper()
	if o.Version == 0 {
		o.Version = mqtttest.V5
	}
	c, pk := mqtttest.New(b.t, mqtttest.Dial(b.t, nil, b.url("mqtt")), o.Version), o.Packet()
	alter(&pk)
	c.Send(pk)
	c.Connack = c.Expect(packets.Connack)
	expectSame(b.t, "the CONNACK's code", c.Connack.ReasonCode, 0)
	return c
}

func expectSame[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("%s: got %+v, want %+v", what, got, want)
	}
}

// takeRest takes all that waits for a client, by queueing a mark behind it.
func takeRest(t *testing.T, c *mqtttest.Client) (names []string) {
	t.Helper()
	mark := "$mark/" + rand.Text()
	c.Subscribe(mark, 1)
	publish(t, c, on(mark, "", ""))
	for m := c.Take(); m.Topic != mark; m = c.Take() {
		names = append(names, nameOf(m))
	}
	c.Ping()
	return names
}

// expectOnly is expectOrder, and that nothing else waits.
func expectOnly(t *testing.T, c *mqtttest.Client, want string) {
	t.Helper()
	expectSame(t, "the messages", strings.Join(takeRest(t, c), " "), want)
}

// breakOff ends a connection abnormally, and returns once the broker has let go of it.
func breakOff(c *mqtttest.Client) {
	c.SendBytes([]byte{0, 0})
	c.ExpectClosed()
}

func publishPacket(id uint16, m message) packets.Packet {
	return m.Packet(id)
}

// deliveryPath is one of the ways in which a message reaches a subscriber.
type deliveryPath struct{ offline, retained, will, shared bool }

var deliveryPaths = map[string]deliveryPath{
	"live": {}, "offline": {offline: true}, "retained": {retained: true}, "shared": {shared: true},
	"will": {will: true}, "retained will": {will: true, retained: true}, "shared offline": {shared: true, offline: true},
}

// journey carries messages along a path, on a broker of its own.
type journey struct {
	deliveryPath
	*broker
	version byte                  // of all clients
	connect func(*packets.Packet) // alters the subscribers' CONNECT
	id      int                   // the subscription identifier
}

func eachDeliveryPath(t *testing.T, test func(t *testing.T, j journey)) {
	t.Parallel()
	for name, path := range deliveryPaths {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, journey{deliveryPath: path, broker: startBroker(t, ""), version: mqtttest.V5, connect: func(*packets.Packet) {}})
		})
	}
}

// carry returns a subscriber for each filter, to which the messages are on their way.
func (j journey) carry(filters []string, qos byte, messages ...packets.Packet) (subscribers []*mqtttest.Client) {
	j.t.Helper()
	if j.retained {
		j.send(messages)
	}
	var sessions []options
	for _, filter := range filters {
		session := options{ID: rand.Text(), Persistent: j.offline, Version: j.version}
		if j.shared {
			filter = "$share/" + session.ID + "/" + filter
		}
		c := j.connectAltered(session, j.connect)
		subscribeWith(j.t, c, packets.Subscription{Filter: filter, Qos: qos, Identifier: j.id})
		if j.offline {
			c.Disconnect()
		}
		sessions, subscribers = append(sessions, session), append(subscribers, c)
	}
	if !j.retained {
		j.send(messages)
	}
	for i := 0; j.offline && i < len(sessions); i++ {
		subscribers[i] = j.connectAltered(sessions[i], j.connect)
	}
	return subscribers
}

func (j journey) send(messages []packets.Packet) {
	j.t.Helper()
	for _, pk := range messages {
		sender := options{ID: "sender", Version: j.version}
		if j.will {
			sender.Will = &message{Topic: pk.TopicName, Payload: string(pk.Payload), QoS: pk.FixedHeader.Qos, Retain: j.retained}
			breakOff(j.connectAltered(sender, func(connect *packets.Packet) { connect.Connect.WillProperties = pk.Properties }))
			continue
		}
		c := j.broker.connect(sender)
		pk.FixedHeader.Retain = j.retained
		c.Send(pk)
		c.Disconnect()
	}
}

func TestFiltersMatchAlikeOnEveryPath(t *testing.T) {
	matches := map[string]string{ // the topics are sorted
		"#":     "/a A a a/ a/b a/b/c",
		"+":     "A a",
		"+/+":   "/a a/ a/b",
		"+/b":   "a/b",
		"a/#":   "a a/ a/b a/b/c",
		"a/+/#": "a/ a/b a/b/c",
		"+/+/c": "a/b/c",
		"$a/#":  "$a/b",
		"a/b/d": "",
	}
	var filters []string
	for filter := range matches {
		filters = append(filters, filter)
	}
	var messages []packets.Packet
	for _, topic := range strings.Fields("a A /a a/ a/b a/b/c $a/b") {
		messages = append(messages, publishPacket(1, on(topic, topic, "")))
	}
	eachDeliveryPath(t, func(t *testing.T, j journey) {
		for _, j.version = range []byte{mqtttest.V311, mqtttest.V5} {
			for i, c := range j.carry(filters, 1, messages...) {
				expectSame(t, filters[i], strings.Join(slices.Sorted(slices.Values(takeRest(t, c))), " "), matches[filters[i]])
			}
		}
	})
}

func TestQoSAndFlagsOnEveryPath(t *testing.T) {
	eachDeliveryPath(t, func(t *testing.T, j journey) {
		for _, j.version = range []byte{mqtttest.V31, mqtttest.V311, mqtttest.V5} {
			for _, qos := range []struct{ sent, granted, want byte }{{1, 1, 1}, {1, 2, 1}, {2, 1, 1}, {2, 2, 2}} {
				topic := fmt.Sprint(j.version, qos)
				c := j.carry([]string{topic}, qos.granted, publishPacket(1, message{Topic: topic, Payload: "x", QoS: qos.sent, Dup: true}))[0]
				got := c.Take()
				expectSame(t, "the message", got, message{Topic: topic, Payload: "x", QoS: qos.want, Retain: j.retained, ID: got.ID})
				expectOnly(t, c, "")
			}
		}
	})
}

func TestPropertiesSurviveEveryPath(t *testing.T) {
	eachDeliveryPath(t, func(t *testing.T, j journey) {
		j.id = 268_435_455
		j.connect = func(pk *packets.Packet) { pk.Properties.RequestProblemInfoFlag = true } // and its value is 0
		for _, expiry := range []uint32{0, 10_000_000} {
			sent := publishPacket(1, atQoS(2, on(fmt.Sprint(expiry), "x", "")))
			sent.Properties = packets.Properties{
				PayloadFormat: 1, PayloadFormatFlag: true, ContentType: "text/plain", MessageExpiryInterval: expiry,
				ResponseTopic: "reply", CorrelationData: []byte{0, 255},
				User: []packets.UserProperty{{Key: "z", Val: "1"}, {Key: "a", Val: "2"}, {Key: "z", Val: "1"}},
			}
			got, want := j.carry([]string{sent.TopicName}, 2, sent)[0].Expect(packets.Publish).Properties, sent.Properties
			if left := got.MessageExpiryInterval; left < expiry && left > expiry-60 {
				want.MessageExpiryInterval = left
			}
			want.SubscriptionIdentifier = []int{j.id}
			expectSame(t, "the properties", got, want)
		}
	})
}

func TestMessageTooLargeForTheClientIsSkippedOnEveryPath(t *testing.T) {
	eachDeliveryPath(t, func(t *testing.T, j journey) {
		j.connect = func(pk *packets.Packet) { pk.Properties.MaximumPacketSize, pk.Properties.ReceiveMaximum = 100, 1 }
		for qos := byte(1); qos <= 2; qos++ {
			ofSize := func(size int, name string) packets.Packet { // 10 bytes go around the payload
				return publishPacket(1, atQoS(qos, sized(size-10, on(fmt.Sprintf("%d/%s", qos, name), name, ""))))
			}
			c := j.carry([]string{fmt.Sprint(qos, "/+")}, qos, ofSize(101, "a"), ofSize(100, "b"), ofSize(101, "c"), ofSize(20, "d"))[0]
			expectSame(t, "the messages", slices.Sorted(slices.Values(takeRest(t, c))), []string{"b", "d"})
		}
	})
}

func TestReceiveMaximumHoldsOnEveryPath(t *testing.T) {
	eachDeliveryPath(t, func(t *testing.T, j journey) {
		j.connect = func(pk *packets.Packet) { pk.Properties.ReceiveMaximum = 1 }
		for qos := byte(1); qos <= 2; qos++ {
			var messages []packets.Packet
			for _, name := range strings.Fields("a b c d e") {
				messages = append(messages, publishPacket(1, atQoS(qos, on(fmt.Sprintf("%d/%s", qos, name), name, ""))))
			}
			c := j.carry([]string{fmt.Sprint(qos, "/+")}, qos, messages...)[0]
			var names []string
			for range messages {
				m := c.Receive()
				expectNothingSent(t, c)
				c.Ack(m)
				names = append(names, m.Payload)
			}
			if j.retained { // topics have no order among them
				slices.Sort(names)
			}
			expectSame(t, "the messages", strings.Join(names, " "), "a b c d e")
		}
	})
}

// expectNothingSent pings twice, because a PINGRESP goes before the messages of its own write.
func expectNothingSent(t *testing.T, c *mqtttest.Client) {
	t.Helper()
	for range 2 {
		c.Send(packets.Packet{FixedHeader: mqtttest.Header(packets.Pingreq)})
		expectSame(t, "the next packet", packets.PacketNames[c.Next().FixedHeader.Type], "Pingresp")
	}
}
