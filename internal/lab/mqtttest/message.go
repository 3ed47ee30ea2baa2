package mqtttest

import "github.com/mochi-mqtt/server/v2/packets"

// Message is the part of a PUBLISH that most tests care about.
type Message struct {
	Topic, Payload string
	QoS            byte
	Retain, Dup    bool
	Expiry         uint32   // seconds, or 0 for none
	User           []string // User Properties: key, value, key, value
	ID             uint16   // set by Receive
}

func (m Message) properties() packets.Properties {
	properties := packets.Properties{MessageExpiryInterval: m.Expiry}
	for i := 0; i < len(m.User); i += 2 {
		properties.User = append(properties.User, packets.UserProperty{Key: m.User[i], Val: m.User[i+1]})
	}
	return properties
}

// Packet returns the message's PUBLISH.
func (m Message) Packet(id uint16) Packet {
	return Packet{
		FixedHeader: packets.FixedHeader{Type: packets.Publish, Qos: m.QoS, Retain: m.Retain, Dup: m.Dup},
		PacketID:    id, TopicName: m.Topic, Payload: []byte(m.Payload), Properties: m.properties(),
	}
}

// Publish sends a message and completes its exchange. It returns the reason code
// of the PUBACK or PUBREC, and at QoS 0 returns 0 without waiting.
func (c *Client) Publish(m Message) (code byte) {
	c.t.Helper()
	id := c.nextID()
	c.Send(m.Packet(id))
	switch m.QoS {
	case 1:
		code = c.expectAck(packets.Puback, id)
	case 2:
		if code = c.expectAck(packets.Pubrec, id); code < packets.ErrUnspecifiedError.Code {
			c.Send(Packet{FixedHeader: Header(packets.Pubrel), PacketID: id})
			c.expectAck(packets.Pubcomp, id)
		}
	}
	return code
}

func (c *Client) expectAck(kind byte, id uint16) (code byte) {
	c.t.Helper()
	pk := c.Expect(kind)
	if pk.PacketID != id {
		c.t.Fatalf("%s for packet %d, want %d", packets.PacketNames[kind], pk.PacketID, id)
	}
	return pk.ReasonCode
}

// Receive returns the next message, and leaves it unacknowledged.
func (c *Client) Receive() Message {
	c.t.Helper()
	pk := c.Expect(packets.Publish)
	m := Message{
		Topic: pk.TopicName, Payload: string(pk.Payload), ID: pk.PacketID, Expiry: pk.Properties.MessageExpiryInterval,
		QoS: pk.FixedHeader.Qos, Retain: pk.FixedHeader.Retain, Dup: pk.FixedHeader.Dup,
	}
	for _, property := range pk.Properties.User {
		m.User = append(m.User, property.Key, property.Val)
	}
	return m
}

// Ack completes the exchange of a received message.
func (c *Client) Ack(m Message) {
	c.t.Helper()
	switch m.QoS {
	case 1:
		c.Send(Packet{FixedHeader: Header(packets.Puback), PacketID: m.ID})
	case 2:
		c.Send(Packet{FixedHeader: Header(packets.Pubrec), PacketID: m.ID})
		c.expectAck(packets.Pubrel, m.ID)
		c.Send(Packet{FixedHeader: Header(packets.Pubcomp), PacketID: m.ID})
	}
}

// Take receives and acknowledges the next message.
func (c *Client) Take() Message {
	c.t.Helper()
	m := c.Receive()
	c.Ack(m)
	return m
}
