package bridge

import (
	"encoding/binary"
	"errors"
	"io"
	"slices"

	"github.com/eclipse/paho.golang/packets"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/stats"
)

// The bridge thinks in MQTT 5. This file converts the few packets that differ in 3.1.1.

// inFlight311 stands in for the Receive Maximum, which 3.1.1 cannot tell. It is Mosquitto's.
const inFlight311 = 20

// encode returns a packet's bytes in the connection's version.
func (c *connection) encode(packet io.WriterTo) ([]byte, error) {
	if c.level != level5 {
		switch p := packet.(type) {
		case *packets.Connect:
			return connect311(p, c.level), nil
		case *packets.Subscribe:
			return subscribe311(p), nil
		}
	}
	return encode(packet)
}

func connect311(p *packets.Connect, level protocolLevel) []byte {
	body := append(wire.AppendString(nil, p.ProtocolName), byte(level), p.PackFlags())
	body = wire.AppendString(binary.BigEndian.AppendUint16(body, p.KeepAlive), p.ClientID)
	if p.WillFlag {
		body = wire.AppendString(wire.AppendString(body, p.WillTopic), string(p.WillMessage))
	}
	if p.UsernameFlag {
		body = wire.AppendString(body, p.Username)
	}
	if p.PasswordFlag {
		body = wire.AppendString(body, string(p.Password))
	}
	return append(wire.AppendVarint([]byte{wire.Connect << 4}, len(body)), body...)
}

func subscribe311(p *packets.Subscribe) []byte {
	body := binary.BigEndian.AppendUint16(nil, p.PacketID)
	for _, s := range p.Subscriptions {
		body = append(wire.AppendString(body, s.Topic), s.QoS)
	}
	return append(wire.AppendVarint([]byte{wire.Subscribe<<4 | 2}, len(body)), body...)
}

var returnCodes = map[byte]wire.Code{1: wire.UnsupportedVersion, 2: wire.BadClientID, 3: wire.Unavailable, 4: wire.BadLogin, 5: wire.NotAuthorized}

// connack311 reads a CONNACK of four bytes, which has MQTT 3's form.
func (c *connection) connack311(packet []byte) (*packets.Connack, error) {
	code, known := returnCodes[packet[3]]
	switch {
	case wire.Code(packet[3]).Failed():
		code = wire.Code(packet[3])
	case c.level == level5: // whatever else it says, it has misread the CONNECT
		code = wire.UnsupportedVersion
	case packet[3] == 0:
		return &packets.Connack{SessionPresent: packet[2]&1 != 0, Properties: &packets.Properties{ReceiveMaximum: new(uint16(inFlight311))}}, nil
	case !known:
		code = wire.Unspecified
	}
	return nil, refusal{code: code}
}

// readPacket returns the far broker's next packet in MQTT 5's form, and the length of its fixed header.
func (c *connection) readPacket() (packet []byte, header int, err error) {
	for {
		if _, size, err := wire.PeekPacket(c.reader); err != nil {
			return nil, 0, err
		} else if size <= c.options.MaxPacket {
			c.intake.Reserve(c.ctx, size)
		}
		packet, header, err = wire.ReadPacket(c.reader, c.options.MaxPacket)
		if c.level == level5 {
			return packet, header, err
		} else if err == nil {
			packet, header = withProperties(packet, header)
			return packet, header, nil
		}
		large, ok := errors.AsType[wire.Oversized](err)
		if !ok {
			return nil, 0, err
		} else if err := c.skip(large); err != nil {
			return nil, 0, err
		}
	}
}

// skip answers and drops a PUBLISH that is too large. In 3.1.1 the far broker cannot be
// told the limit, and would send it again on every connection.
func (c *connection) skip(large wire.Oversized) error {
	start, err := c.reader.Peek(large.Header + 2)
	if err != nil {
		return err
	}
	qos, length := start[0]>>1&3, int(binary.BigEndian.Uint16(start[large.Header:]))
	head := make([]byte, large.Header+2+length+2*int(min(qos, 1)))
	if start[0]>>4 != wire.Publish || qos > 2 || len(head) > large.Size {
		return large
	}
	if _, err := io.ReadFull(c.reader, head); err != nil {
		return err
	}
	if _, err := c.reader.Discard(large.Size - len(head)); err != nil {
		return err
	}
	if c.faultLines.Allow() {
		c.log.Warn().Bytes("topic", head[large.Header+2:][:length]).Msg("a message from the far broker is dropped: " + large.Error())
	}
	c.options.Ledger.Drop(stats.TooLarge, c.options.Classifier().Default(), c.id)
	c.inbound.accept(&message.Message{QoS: qos}, binary.BigEndian.Uint16(head[len(head)-2:]), false)
	c.inbound.flush()
	return nil
}

// withProperties gives a PUBLISH or a SUBACK an empty property block. A packet that is
// too short for one stays as it is, for the decoder to refuse.
func withProperties(packet []byte, header int) ([]byte, int) {
	kind, body, at := packet[0]>>4, packet[header:], 2
	if kind != wire.Publish && kind != wire.Suback || len(body) < at {
		return packet, header
	}
	if kind == wire.Publish {
		if at += int(binary.BigEndian.Uint16(body)); packet[0]&6 != 0 {
			at += 2
		}
	}
	if at > len(body) {
		return packet, header
	}
	head := wire.AppendVarint([]byte{packet[0]}, len(body)+1)
	return slices.Concat(head, body[:at], []byte{0}, body[at:]), len(head)
}
