package wire

import (
	"bytes"
	"unicode/utf8"
)

// cursor reads the fields of a packet. It remembers the first fault and yields
// zeros after it, so that callers check once, at the end.
type cursor struct {
	rest    []byte
	fault   *Fault
	items   int  // properties and filters so far
	unusual bool // a string has held more than printable ASCII
}

func (c *cursor) require(ok bool, code Code, reason string) {
	if !ok {
		c.fail(code, reason)
	}
}

func (c *cursor) fail(code Code, reason string) {
	if c.fault == nil {
		c.fault, c.rest = &Fault{code, reason}, nil
	}
}

func (c *cursor) more() bool { return len(c.rest) > 0 }

func (c *cursor) take(n int) []byte {
	if n > len(c.rest) {
		c.fail(Malformed, "the packet ends in the middle of a field")
		return nil
	}
	field := c.rest[:n]
	c.rest = c.rest[n:]
	return field
}

func (c *cursor) number(width int) (n uint32) {
	for _, b := range c.take(width) {
		n = n<<8 | uint32(b)
	}
	return n
}

func (c *cursor) varint() (n uint32) {
	if len(c.rest) > 0 && c.rest[0] < 0x80 {
		n, c.rest = uint32(c.rest[0]), c.rest[1:]
		return n
	}
	for shift := 0; shift < 28; shift += 7 {
		b := c.number(1)
		n |= b & 0x7f << shift
		if b < 0x80 {
			c.require(b > 0 || shift == 0, Malformed, "a variable byte integer is longer than it needs to be")
			return n
		}
	}
	c.fail(Malformed, "a variable byte integer takes more than four bytes")
	return 0
}

func (c *cursor) binary() (field []byte) {
	if rest := c.rest; len(rest) >= 2 {
		if end := 2 + int(rest[0])<<8 + int(rest[1]); end <= len(rest) {
			field, c.rest = rest[2:end], rest[end:]
			return field
		}
	}
	return c.take(len(c.rest) + 1) // which fails
}

func (c *cursor) text() []byte {
	s := c.binary()
	if !printable(s) {
		c.unusual = true
		c.require(utf8.Valid(s) && bytes.IndexByte(s, 0) < 0, Malformed, "a string is not valid UTF-8, or holds U+0000")
	}
	return s
}

func printable(text []byte) bool {
	for _, b := range text {
		if b-' ' > '~'-' ' {
			return false
		}
	}
	return true
}

func (c *cursor) packetID() uint16 {
	id := c.number(2)
	c.require(id != 0, ProtocolError, "the packet identifier is 0")
	return uint16(id)
}

func hasWildcard(topic []byte) bool {
	return bytes.IndexByte(topic, '+') >= 0 || bytes.IndexByte(topic, '#') >= 0
}
