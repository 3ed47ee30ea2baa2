package hooks

import (
	"bytes"
	"unsafe"

	"github.com/priomq/priomq/classify"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/wire"
)

// With no hooks added, nothing reads what mochi makes of a PUBLISH, and wire.Check has found
// its fields already. So mochi is given an empty one, and the hook takes the real one from the
// inbox, with all those that follow it there.

// longestPlainHead bounds the bytes before the payload in such a PUBLISH. A message keeps them all alive.
const longestPlainHead = 512

var emptyPublish = []byte{wire.Publish << 4, 3, 0, 0, 0}

// plainPublish is a checked PUBLISH that mochi has not been given.
type plainPublish struct {
	packet []byte // nil if there is none
	header int
	own    bool // it has a buffer of its own
}

// publishRun publishes the plain PUBLISH in hand, and those after it that have arrived whole.
func (c *conn) publishRun() (err error) {
	for {
		c.publishPlain()
		if !c.nextIsPlain() {
			return nil
		}
		if err = c.next(); err != nil {
			return err
		}
		if c.plain.packet == nil {
			c.taken = true
			return nil
		}
		c.unfed = nil
	}
}

func (c *conn) nextIsPlain() bool {
	if c.ended || c.hold != nil || len(c.unread) == 0 || c.unread[0]>>4 != wire.Publish {
		return false
	}
	_, size, _ := wire.Measure(c.unread)
	return size > 0 && size <= len(c.unread)
}

// publishPlain makes a message whose topic, properties and payload share one copy of the packet.
func (c *conn) publishPlain() {
	first, checked := c.plain.packet[0], &c.current
	body := c.plain.packet[c.plain.header:]
	if !c.plain.own {
		body = bytes.Clone(body)
	}
	c.plain.packet = nil
	payload := len(body) - checked.Payload
	m := &message.Message{Topic: textOf(body[2 : 2+checked.Topic]), Payload: body[payload:], Received: c.now, QoS: first >> 1 & 3, Retain: first&1 != 0}
	if _, ok := c.accept(m, checked.ID, checked.Alias()); !ok {
		return
	}
	if checked.Printable && checked.Topic > 0 {
		m.SkipScan()
	}
	block := body[payload-len(checked.Properties) : payload : payload]
	for key, value := range wire.UserPropertyBytes(block) {
		c.properties = append(c.properties, classify.Property{Key: textOf(key), Val: textOf(value)})
	}
	if len(block) > 0 && checked.AllForwarded() {
		m.Properties = block
	}
	c.label(m)
	c.admit(m, checked.ID)
}

// textOf does not copy, so the bytes must never change.
func textOf(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }
