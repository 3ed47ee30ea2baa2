package mesh

import (
	"encoding/binary"
	"errors"
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/wire"
)

// On a lane, a PUBLISH's property block begins with what else a node knows of the
// message: flags, level and tries, a byte each; when it was received, 8 bytes; its
// expiry, 4; and its sender, its group and the member that is meant, as strings.
const sealSize = 15

const (
	sealQoS    = 3 // the message's own, which a hop may lower
	sealRetain = 1 << (iota + 1)
	sealExpires
	sealLatest
	sealVia
	sealLossless
	sealState
)

// sealer holds the scratch space of one lane's rewrites.
type sealer struct {
	message    message.Message
	properties []byte
}

func flag(set bool, bit byte) byte {
	if set {
		return bit
	}
	return 0
}

// seal is a control.Rewrite. Its result is valid until the next call.
func (s *sealer) seal(d message.Delivery) message.Delivery {
	m, via := d.Message, message.Via{}
	if d.Via != nil {
		via = *d.Via
	}
	flags := m.QoS | flag(m.Retain, sealRetain) | flag(m.Expires, sealExpires) | flag(m.Latest, sealLatest) | flag(d.Via != nil, sealVia)
	flags |= flag(m.Lossless, sealLossless) | flag(m.State, sealState)
	b := append(s.properties[:0], flags, byte(m.Level), via.Tries)
	b = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64(b, uint64(m.Received.UnixNano())), m.Expiry)
	b = wire.AppendString(wire.AppendString(wire.AppendString(b, m.Sender), via.Share), via.Member)
	s.properties = append(b, m.Properties...)
	s.message = message.Message{Topic: m.Topic, Properties: s.properties, Payload: m.Payload}
	return message.Delivery{Message: &s.message, QoS: d.QoS}
}

var errSeal = errors.New("the other node sent a malformed message")

// fields reads a packet, and yields zeros once it has ended too soon.
type fields struct {
	rest  []byte
	short bool
}

func (f *fields) take(n int) []byte {
	if n < 0 || n > len(f.rest) {
		f.rest, f.short = nil, true
		return make([]byte, sealSize)
	}
	field := f.rest[:n:n]
	f.rest = f.rest[n:]
	return field
}

func (f *fields) number() uint16 { return binary.BigEndian.Uint16(f.take(2)) }
func (f *fields) text() string   { return string(f.take(int(f.number()))) }

// unseal reads a PUBLISH. The message keeps the body.
func unseal(first byte, body []byte, levels int) (d message.Delivery, id uint16, err error) {
	packet := fields{rest: body}
	m := &message.Message{Topic: packet.text()}
	if d.Message, d.QoS = m, first>>1&3; d.QoS > 0 {
		id = packet.number()
	}
	length, width := binary.Uvarint(packet.rest)
	packet.take(width)
	block := fields{rest: packet.take(int(min(length, wire.MaxPacket)))}
	head := block.take(sealSize)
	flags := head[0]
	m.QoS, m.Retain, m.Expires, m.Latest = flags&sealQoS, flags&sealRetain != 0, flags&sealExpires != 0, flags&sealLatest != 0
	m.Level, m.Received, m.Expiry = int(head[1]), time.Unix(0, int64(binary.BigEndian.Uint64(head[3:]))), binary.BigEndian.Uint32(head[11:])
	m.Sender, m.Lossless, m.State = block.text(), flags&sealLossless != 0, flags&sealState != 0
	if share, member := block.text(), block.text(); flags&sealVia != 0 {
		d.Via = &message.Via{Share: share, Member: member, Tries: head[2]}
	}
	m.Properties, m.Payload = block.rest, packet.rest
	if packet.short || block.short || m.Topic == "" || m.Level >= levels || max(m.QoS, d.QoS) > 2 {
		return d, 0, errSeal
	}
	return d, id, nil
}
