package bench

import (
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/priomq/priomq/internal/transport/dial"
)

const (
	readBufferSize = 64 << 10
	batchSize      = 64 << 10
)

// Client is one MQTT connection. Any goroutine may write; only one may read and acknowledge.
type Client struct {
	terms
	Conn       net.Conn
	OwnMaximum uint16 // the Receive Maximum in its CONNECT, or 0 for none
	receipts   bool   // its CONNECT asks to be paced by receipts
	pong       func() // optional; runs for each PINGRESP
	writeMu    sync.Mutex

	WillTopic      string // optional; that of a QoS 1 will in its CONNECT
	SubscriptionID byte   // optional, and below 128; for each of its SUBSCRIBEs

	buffer []byte
	unread []byte // the part of buffer that is not parsed yet
	acks   []byte
}

func (c *Client) Write(packets []byte) error {
	c.writeMu.Lock()
	defer c.writeMu.Unlock()
	_, err := c.Conn.Write(packets)
	return err
}

func (c *Client) ping() error { return c.Write([]byte{headerPingreq, 0}) }

// HangUp says goodbye, unless a write is stuck, and closes the connection.
func (c *Client) HangUp() {
	const patience = 100 * time.Millisecond
	if c.writeMu.TryLock() {
		defer c.writeMu.Unlock()
		_ = c.Conn.SetWriteDeadline(time.Now().Add(patience))
		_, _ = c.Conn.Write([]byte{headerDisconnect, 0})
	}
	_ = c.Conn.Close()
}

// request sends a packet and returns the body of its answer.
func (c *Client) request(packet []byte, answer byte) ([]byte, error) {
	if err := c.Write(packet); err != nil {
		return nil, err
	}
	header, body, err := c.read(nil)
	if err == nil && header != answer {
		err = unexpected(header, body)
	}
	return body, err
}

// read returns the next packet, whose body is valid until the next call.
// Before it waits for the network it sends the pending acknowledgements and
// calls idle, if given, so that both happen once for a whole batch.
func (c *Client) read(idle func()) (header byte, body []byte, err error) {
	for {
		size, body, err := splitPacket(c.unread)
		if err != nil {
			return 0, nil, err
		}
		if size <= len(c.unread) {
			header, c.unread = c.unread[0], c.unread[size:]
			if header != headerPingresp {
				return header, body, nil
			}
			if c.pong != nil {
				c.pong()
			}
			continue
		}
		if err := c.flushAcks(); err != nil {
			return 0, nil, err
		}
		if idle != nil {
			idle()
		}
		if err := c.fill(size); err != nil {
			return 0, nil, err
		}
	}
}

// fill reads once, into a buffer that can hold a packet of the given size.
func (c *Client) fill(size int) error {
	if size > len(c.buffer) {
		c.buffer = make([]byte, max(size, readBufferSize))
	}
	kept := copy(c.buffer, c.unread)
	n, err := c.Conn.Read(c.buffer[kept:])
	c.unread = c.buffer[:kept+n]
	if n == 0 && err != nil {
		return fmt.Errorf("read from the broker: %w", err)
	}
	return nil
}

// ShrinkBuffer saves memory in a client that stays idle. What is unread is lost.
func (c *Client) ShrinkBuffer() { c.buffer, c.unread = make([]byte, idleBufferSize), nil }

func (c *Client) acknowledge(header byte, id []byte) {
	c.acks = append(c.acks, header, 2, id[0], id[1])
}

func (c *Client) flushAcks() error {
	if len(c.acks) == 0 {
		return nil
	}
	err := c.Write(c.acks)
	c.acks = c.acks[:0]
	return err
}

func unexpected(header byte, body []byte) error {
	if header == headerDisconnect && len(body) > 0 {
		return &dial.Refusal{Action: "ended the connection", Code: body[0]}
	}
	return fmt.Errorf("the broker sent an unexpected packet of type %d", header>>4)
}
