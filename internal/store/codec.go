package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
)

var (
	errChecksum = errors.New("a record does not match its checksum")
	errRecord   = errors.New("a record cannot be read")
	castagnoli  = crc32.MakeTable(crc32.Castagnoli)
)

func checksum(key, value []byte) uint32 {
	return crc32.Update(crc32.Checksum(key, castagnoli), castagnoli, value)
}

// seal appends the checksum: bbolt has none for its data.
func seal(key, value []byte) []byte {
	return binary.BigEndian.AppendUint32(value, checksum(key, value))
}

// unseal returns a reader of a record, which has failed already if the checksum is wrong.
func unseal(key, sealed []byte) reader {
	end := len(sealed) - crc32.Size
	if end < 0 || binary.BigEndian.Uint32(sealed[end:]) != checksum(key, sealed[:end]) {
		return reader{err: errChecksum}
	}
	return reader{rest: sealed[:end]}
}

// reader remembers its first error, and yields zeros after it.
type reader struct {
	rest []byte
	err  error
}

func (r *reader) fail() {
	if r.rest = nil; r.err == nil {
		r.err = errRecord
	}
}

func (r *reader) number() uint64 {
	n, size := binary.Uvarint(r.rest)
	if size <= 0 {
		r.fail()
		return 0
	}
	r.rest = r.rest[size:]
	return n
}

// bytes points into the file, and is valid only during the transaction.
func (r *reader) bytes() []byte {
	size := r.number()
	if size > uint64(len(r.rest)) {
		r.fail()
		return nil
	}
	field := r.rest[:size]
	r.rest = r.rest[size:]
	return field
}

func (r *reader) text() string { return string(r.bytes()) }

func (r *reader) time() time.Time {
	if nanos := r.number(); nanos != 0 {
		return time.Unix(0, int64(nanos))
	}
	return time.Time{}
}

func appendNumbers(b []byte, numbers ...uint64) []byte {
	for _, n := range numbers {
		b = binary.AppendUvarint(b, n)
	}
	return b
}

func appendBytes[T string | []byte](b []byte, field T) []byte {
	return append(appendNumbers(b, uint64(len(field))), field...)
}

func appendTime(b []byte, t time.Time) []byte {
	if t.IsZero() {
		return append(b, 0)
	}
	return appendNumbers(b, uint64(t.UnixNano()))
}

// The bits of a flags field, above the QoS.
const (
	qosMask      = 3
	flagRetain   = 4
	flagExtra    = 8 // a message: it expires; a subscription: No Local
	flagLatest   = 16
	flagLossless = 32
	flagState    = 64
)

func flag(set bool, bit uint64) uint64 {
	if set {
		return bit
	}
	return 0
}

func (t *levelTable) appendMessage(b []byte, m *message.Message) []byte {
	flags := uint64(m.QoS) | flag(m.Retain, flagRetain) | flag(m.Expires, flagExtra) | flag(m.Latest, flagLatest)
	flags |= flag(m.Lossless, flagLossless) | flag(m.State, flagState)
	b = appendTime(appendNumbers(b, flags, uint64(t.number(m.Level)), uint64(m.Expiry)), m.Received)
	return appendBytes(appendBytes(appendBytes(appendBytes(b, m.Topic), m.Sender), m.Properties), m.Payload)
}

func (t *levelTable) readMessage(r *reader) *message.Message {
	flags, level := r.number(), t.readLevel(r, r.number())
	return &message.Message{
		QoS: byte(flags & qosMask), Retain: flags&flagRetain != 0, Expires: flags&flagExtra != 0, Latest: flags&flagLatest != 0,
		Level: level, Expiry: uint32(r.number()), Received: r.time(), Lossless: flags&flagLossless != 0, State: flags&flagState != 0,
		Topic: r.text(), Sender: r.text(), Properties: bytes.Clone(r.bytes()), Payload: bytes.Clone(r.bytes()),
	}
}

func (t *levelTable) readLevel(r *reader, number uint64) int {
	if number >= uint64(len(t.level)) {
		r.fail()
		return 0
	}
	return t.level[number]
}

// entryHead is the start of an entry's record: all that removing it needs.
type entryHead struct {
	size    int64  // what the session is charged
	payload uint64 // the number of a shared message, or 0 if the message follows
}

func readEntryHead(r *reader) entryHead { return entryHead{int64(r.number()), r.number()} }

// entryOverhead is about what an entry's key, header and checksum take in the file.
const entryOverhead = 64

func entrySize(m *message.Message) int64 {
	return int64(len(m.Topic)+len(m.Sender)+len(m.Properties)+len(m.Payload)) + entryOverhead
}

func (t *levelTable) encodeEntry(d message.Delivery, payload uint64) []byte {
	room := int64(entryOverhead)
	if payload == 0 {
		room = entrySize(d.Message)
	}
	var via message.Via
	if d.Via != nil {
		via = *d.Via
	}
	b := appendNumbers(make([]byte, 0, room), uint64(entrySize(d.Message)), payload, uint64(d.QoS)|flag(d.Retain, flagRetain))
	b = appendNumbers(appendBytes(b, via.Share), uint64(len(via.IDs)))
	for _, id := range via.IDs {
		b = appendNumbers(b, uint64(id))
	}
	if payload == 0 {
		b = t.appendMessage(b, d.Message)
	}
	return b
}

// readEntry reads an entry. Get fetches a record by its key.
func (t *levelTable) readEntry(r *reader, get func([]byte) []byte) (d message.Delivery, err error) {
	head, flags := readEntryHead(r), r.number()
	d.QoS, d.Retain = byte(flags&qosMask), flags&flagRetain != 0
	share, ids := r.text(), r.number()
	if share != "" || ids > 0 {
		d.Via = &message.Via{Share: share}
	}
	for ; ids > 0 && r.err == nil; ids-- {
		d.Via.IDs = append(d.Via.IDs, uint32(r.number()))
	}
	if head.payload != 0 && r.err == nil {
		key := numbered(kindPayload, head.payload)
		*r = unseal(key, get(key))
	}
	d.Message = t.readMessage(r)
	return d, r.err
}
