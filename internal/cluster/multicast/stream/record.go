package stream

import (
	"encoding/binary"
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
)

const (
	flagExpires = 1 << iota
	flagLatest
	flagState
)

// recordOverhead is the most that a record adds to a message's parts, with its own length.
const recordOverhead = 1 + binary.MaxVarintLen64 + binary.MaxVarintLen32 + 3*binary.MaxVarintLen16

// Fits tells whether a message's record is sure to fit into so much room of a datagram.
func Fits(m *message.Message, room int) bool {
	return len(m.Sender)+len(m.Properties)+len(m.Payload)+recordOverhead <= room
}

// Record encodes a QoS 0 message without its topic and level, which are its stream's.
func Record(m *message.Message) []byte {
	var flags uint64
	if m.Expires {
		flags |= flagExpires
	}
	if m.Latest {
		flags |= flagLatest
	}
	if m.State {
		flags |= flagState
	}
	b := make([]byte, 0, len(m.Sender)+len(m.Properties)+len(m.Payload)+recordOverhead)
	b = appendNumbers(b, flags, uint64(m.Received.UnixNano()), uint64(m.Expiry))
	return append(appendFields(b, []byte(m.Sender), m.Properties), m.Payload...)
}

// ReadRecord decodes a message, which keeps the bytes.
func ReadRecord(record []byte, topic string, level int) (m *message.Message, ok bool) {
	r := reader{rest: record}
	flags := r.number()
	m = &message.Message{
		Topic: topic, Level: level, Expires: flags&flagExpires != 0, Latest: flags&flagLatest != 0, State: flags&flagState != 0,
		Received: time.Unix(0, int64(r.number())), Expiry: uint32(r.number()), Sender: string(r.field()), Properties: r.field(),
	}
	m.Payload = r.rest
	return m, !r.short
}
