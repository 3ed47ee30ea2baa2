package hooks

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/mochi-mqtt/server/v2/packets"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/topic"
	"github.com/priomq/priomq/internal/mqtt/wire"
)

// packetOf returns a copy of a routed message, in mochi's form.
func packetOf(m *message.Message) packets.Packet {
	pk := packets.Packet{
		FixedHeader: packets.FixedHeader{Type: packets.Publish, Qos: m.QoS, Retain: m.Retain}, ProtocolVersion: wire.V5,
		TopicName: m.Topic, Payload: bytes.Clone(m.Payload), Properties: decodeProperties(m.Properties),
	}
	pk.Properties.MessageExpiryInterval = m.Expiry
	stamp(&pk, m.Sender, m.Received)
	return pk
}

// stamp fills in what mochi does when a PUBLISH arrives.
func stamp(pk *packets.Packet, origin string, now time.Time) {
	pk.Origin, pk.Created = origin, now.Unix()
	if interval := pk.Properties.MessageExpiryInterval; interval > 0 {
		pk.Expiry = pk.Created + int64(interval)
	}
}

// decodeProperties reads a checked block of a PUBLISH.
func decodeProperties(block []byte) (properties packets.Properties) {
	if len(block) > 0 {
		_, _ = properties.Decode(packets.Publish, bytes.NewBuffer(append(wire.AppendVarint(nil, len(block)), block...)))
	}
	return properties
}

// encodeProperties returns the block of a PUBLISH, without its length.
func encodeProperties(properties packets.Properties) []byte {
	properties.TopicAliasFlag, properties.SubscriptionIdentifier = false, nil
	var b bytes.Buffer
	properties.Encode(packets.Publish, packets.Mods{AllowResponseInfo: true}, &b, 0)
	_, _, _ = packets.DecodeLength(&b)
	return b.Bytes()
}

// checkMessage holds a message from the program's code to the rules for a client's.
func (e *Engine) checkMessage(pk *packets.Packet, block []byte) error {
	const mostHeader = 5 + 2 + 2 + 4
	switch {
	case len(pk.TopicName) > math.MaxUint16 || !topic.ValidName(pk.TopicName):
		return fmt.Errorf("%w: %.80q is empty, too long or has a wildcard", packets.ErrTopicNameInvalid, pk.TopicName)
	case pk.FixedHeader.Qos > 2:
		return fmt.Errorf("%w: use 0, 1 or 2", packets.ErrQosNotSupported)
	case len(pk.TopicName)+len(block)+len(pk.Payload) > min(e.options.MaxPacket, wire.MaxPacket-mostHeader):
		return fmt.Errorf("%w: the message exceeds limits.max_packet", packets.ErrPacketTooLarge)
	}
	body := append(wire.AppendVarint(wire.AppendString(nil, pk.TopicName), len(block)), block...)
	header := wire.AppendVarint([]byte{wire.Publish << 4}, len(body))
	if _, fault := wire.Check(append(header, body...), len(header), wire.V5); fault != nil {
		return fmt.Errorf("%w: %s", packets.ErrMalformedPacket, fault.Reason)
	}
	return nil
}

// faultOf returns the refusal that a hook's error stands for. The text of a plain error is not for clients.
func faultOf(err error, otherwise *wire.Fault) *wire.Fault {
	if code, ok := errors.AsType[packets.Code](err); ok && wire.Code(code.Code).Failed() {
		return &wire.Fault{Code: wire.Code(code.Code), Reason: code.Reason}
	}
	return otherwise
}

// errorOf returns a fault as the error that mochi has for it.
func errorOf(fault *wire.Fault) error {
	for _, code := range []packets.Code{
		packets.ErrSessionTakenOver, packets.ErrServerShuttingDown, packets.ErrKeepAliveTimeout, packets.ErrAdministrativeAction,
		packets.ErrNotAuthorized, packets.ErrQuotaExceeded, packets.ErrPacketTooLarge, packets.ErrReceiveMaximum,
		packets.ErrTopicNameInvalid, packets.ErrTopicFilterInvalid,
	} {
		if code.Code == byte(fault.Code) {
			return fmt.Errorf("%w: %s", code, fault.Reason)
		}
	}
	return packets.Code{Code: byte(fault.Code), Reason: fault.Reason}
}
