package machine

import (
	"bytes"
	"encoding/binary"
	"errors"
	"reflect"
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
)

// version is the first byte of a batch. It rises when older nodes could not apply one.
const version = 1

// kinds numbers the commands. The log holds these numbers, so the list only grows at its end.
var kinds = [...]func() Command{
	blank[Up], blank[Down], blank[Connect], blank[Leave], blank[Expire], blank[Delete], blank[Subscribe],
	blank[Unsubscribe], blank[Publish], blank[Release], blank[Add], blank[Progress], blank[Check],
	blank[Move], blank[Import], blank[ImportPage], blank[Imported], blank[Revise], blank[Receive], blank[Mark],
	blank[Reserve], blank[Renew], blank[Free], blank[Forfeit],
}

func blank[T any]() Command { return any(new(T)).(Command) }

var kindOf = map[reflect.Type]int{}

func init() {
	for kind, blank := range kinds {
		kindOf[reflect.TypeOf(blank())] = kind
	}
}

var errUnreadable = errors.New("an entry of the replicated log cannot be read; if a newer priomq wrote it, upgrade this node")

// Encode returns the batch as the log holds it.
func (b *Batch) Encode() []byte {
	c := coder{data: append(make([]byte, 0, 64*len(b.Commands)), version)}
	b.code(&c)
	return c.data
}

// Decode reads a batch, which keeps none of the data alive.
func Decode(data []byte) (*Batch, error) {
	if len(data) == 0 || data[0] != version {
		return nil, errUnreadable
	}
	b, c := new(Batch), coder{data: data[1:], reading: true}
	if b.code(&c); c.failed || len(c.data) > 0 {
		return nil, errUnreadable
	}
	return b, nil
}

// coder writes fields or reads them, so that one method states a layout for both.
// Writing changes no field: other goroutines share the messages.
type coder struct {
	data    []byte
	reading bool
	failed  bool
}

func (c *coder) fail() { c.data, c.failed = nil, true }

func number[T ~uint8 | ~uint16 | ~uint32 | ~uint64 | ~int | ~int64](c *coder, field *T) {
	if !c.reading {
		c.data = binary.AppendUvarint(c.data, uint64(*field))
	} else if n, size := binary.Uvarint(c.data); size > 0 {
		*field, c.data = T(n), c.data[size:]
	} else {
		c.fail()
	}
}

// length codes how many items follow, each of at least one byte.
func (c *coder) length(n int) int {
	if number(c, &n); c.reading && (n < 0 || n > len(c.data)) {
		c.fail()
		return 0
	}
	return n
}

func (c *coder) take(n int) (taken []byte) {
	taken, c.data = c.data[:n], c.data[n:]
	return taken
}

func (c *coder) text(field *string) {
	if n := c.length(len(*field)); c.reading {
		*field = string(c.take(n))
	} else {
		c.data = append(c.data, *field...)
	}
}

func (c *coder) bytes(field *[]byte) {
	if n := c.length(len(*field)); !c.reading {
		c.data = append(c.data, *field...)
	} else if n > 0 {
		*field = bytes.Clone(c.take(n))
	}
}

func (c *coder) flags(fields ...*bool) {
	var bits uint64
	for i, field := range fields {
		if *field {
			bits |= 1 << i
		}
	}
	if number(c, &bits); c.reading {
		for i, field := range fields {
			*field = bits&(1<<i) != 0
		}
	}
}

func (c *coder) time(field *time.Time) {
	var nanos int64
	if !field.IsZero() {
		nanos = field.UnixNano()
	}
	if number(c, &nanos); c.reading && nanos != 0 {
		*field = time.Unix(0, nanos)
	}
}

func list[T any](c *coder, field *[]T, each func(*T)) {
	if n := c.length(len(*field)); c.reading && n > 0 {
		*field = make([]T, n)
	}
	for i := range *field {
		each(&(*field)[i])
	}
}

// optional codes whether a pointer is set, and tells whether its fields follow.
func optional[T any](c *coder, field **T) bool {
	set := *field != nil
	if c.flags(&set); c.reading && set {
		*field = new(T)
	}
	return set
}

func (c *coder) message(field **message.Message) {
	if c.reading {
		*field = new(message.Message)
	}
	m := *field
	c.flags(&m.Retain, &m.Expires, &m.Latest, &m.Lossless, &m.State)
	number(c, &m.QoS)
	number(c, &m.Level)
	number(c, &m.Expiry)
	c.time(&m.Received)
	c.text(&m.Topic)
	c.text(&m.Sender)
	c.bytes(&m.Properties)
	c.bytes(&m.Payload)
}
