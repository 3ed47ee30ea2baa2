package bench

import (
	"bytes"
	"encoding/binary"
	"errors"
	"time"

	"github.com/eclipse/paho.golang/packets"

	"github.com/priomq/priomq/internal/mqtt/wire"

	"github.com/priomq/priomq/internal/transport/dial"
)

// The load client encodes the packets that carry messages itself: a general
// library costs more for each message than the brokers that it would measure.

// First bytes of packets.
const (
	headerConnack    = 0x20
	headerPublish    = 0x30
	headerPuback     = 0x40
	headerPubrec     = 0x50
	headerPubrel     = 0x62
	headerPubcomp    = 0x70
	headerSubscribe  = 0x82
	headerSuback     = 0x90
	headerPingreq    = 0xc0
	headerPingresp   = 0xd0
	headerDisconnect = 0xe0
)

const (
	propertySubscriptionID = 0x0b
	propertyUser           = 0x26
	maxPacketID            = 65535
)

var errMalformed = errors.New("the broker sent a malformed packet")

// MQTT's variable byte integer is the same encoding as encoding/binary's uvarint.
func encodePacket(header byte, body []byte) []byte {
	return append(binary.AppendUvarint([]byte{header}, uint64(len(body))), body...)
}

// encodeConnect asks for no keep-alive. A persistent session is resumed, and kept for an hour.
func (c *Client) encodeConnect(clientID string, persistent bool, user, password string) []byte {
	const hour = 3600
	connect := dial.ConnectPacket(clientID, user, password, 0, c.OwnMaximum)
	if connect.CleanStart = !persistent; persistent {
		connect.Properties.SessionExpiryInterval = new(uint32(hour))
	}
	if c.WillTopic != "" {
		connect.WillFlag, connect.WillQOS, connect.WillTopic, connect.WillMessage = true, 1, c.WillTopic, []byte(clientID)
		connect.WillProperties = new(packets.Properties)
	}
	if c.receipts {
		connect.Properties.User = append(connect.Properties.User, packets.User{Key: "pacing", Value: "receipts"})
	}
	var packet bytes.Buffer
	_, _ = connect.WriteTo(&packet) // a buffer takes all
	return packet.Bytes()
}

func (c *Client) encodeSubscribe(qos byte, filters ...string) []byte {
	body := []byte{0, 1, 0}
	if c.SubscriptionID != 0 {
		body = []byte{0, 1, 2, propertySubscriptionID, c.SubscriptionID}
	}
	for _, filter := range filters {
		body = append(wire.AppendString(body, filter), qos)
	}
	return encodePacket(headerSubscribe, body)
}

// EncodePublish returns a packet that ends in a payload of zeros, and the place of its packet id.
func EncodePublish(topic string, qos byte, key string, level Level, payloadSize int) (packet []byte, idOffset int) {
	body := wire.AppendString(nil, topic)
	idOffset = len(body)
	if qos > 0 {
		body = append(body, 0, 0)
	}
	var properties []byte
	if level != Unlabelled {
		properties = wire.AppendString(wire.AppendString([]byte{propertyUser}, key), string(level))
	}
	body = append(binary.AppendUvarint(body, uint64(len(properties))), properties...)
	body = append(body, make([]byte, payloadSize)...)
	packet = encodePacket(headerPublish|qos<<1, body)
	return packet, idOffset + len(packet) - len(body)
}

// splitPacket returns the size and body of the packet that data starts with. If the packet
// is not whole yet, size exceeds len(data) and is the least that it is known to need.
func splitPacket(data []byte) (size int, body []byte, err error) {
	header, size, fault := wire.Measure(data)
	switch {
	case fault != nil:
		return 0, nil, errMalformed
	case size == 0:
		return len(data) + 1, nil, nil
	case size > len(data):
		return size, nil, nil
	}
	return size, data[header:size], nil
}

func splitProperties(data []byte) (properties, rest []byte, err error) {
	length, n := binary.Uvarint(data)
	if n <= 0 || length > uint64(len(data[n:])) {
		return nil, nil, errMalformed
	}
	return data[n:][:length], data[n:][length:], nil
}

// parsePublish returns slices of body. The id is empty at QoS 0.
func parsePublish(qos byte, body []byte) (id, payload []byte, err error) {
	if len(body) < 2 {
		return nil, nil, errMalformed
	}
	idStart := 2 + int(binary.BigEndian.Uint16(body))
	idEnd := idStart
	if qos > 0 {
		idEnd += 2
	}
	if idEnd > len(body) {
		return nil, nil, errMalformed
	}
	_, payload, err = splitProperties(body[idEnd:])
	return body[idStart:idEnd], payload, err
}

// terms are what a broker demands in its CONNACK.
type terms struct {
	receiveMaximum int           // how many unacknowledged messages it accepts
	keepAlive      time.Duration // 0 is none
}

func parseConnack(body []byte) (terms, error) {
	if len(body) < 2 {
		return terms{}, errMalformed
	}
	if body[1] != 0 {
		return terms{}, &dial.Refusal{Action: "refused the connection", Code: body[1]}
	}
	connack := packets.Connack{Properties: new(packets.Properties)}
	if _, _, err := splitProperties(body[2:]); err != nil || connack.Unpack(bytes.NewBuffer(body)) != nil {
		return terms{}, errMalformed
	}
	t := terms{receiveMaximum: maxPacketID}
	if limit := connack.Properties.ReceiveMaximum; limit != nil {
		t.receiveMaximum = max(1, int(*limit))
	}
	if seconds := connack.Properties.ServerKeepAlive; seconds != nil {
		t.keepAlive = time.Duration(*seconds) * time.Second
	}
	return t, nil
}

func checkSuback(body []byte) error {
	if len(body) < 4 {
		return errMalformed
	}
	if code := body[len(body)-1]; wire.Code(code).Failed() {
		return &dial.Refusal{Action: "refused the subscription", Code: code}
	}
	return nil
}
