package hooks

import (
	"cmp"
	"net"

	mqtt "github.com/mochi-mqtt/server/v2"
	"github.com/mochi-mqtt/server/v2/packets"
)

// decoder is a client of mochi's that only decodes. It takes 1.5 KB, so a connection borrows one while it has packets.
type decoder struct {
	net.Conn // the borrower; the client's read buffer stays bound to the decoder
	client   *mqtt.Client
	header   packets.FixedHeader
}

// decode has mochi decode the packet that next has taken, and call the hook with it.
func (c *conn) decode() error {
	if c.decoder == nil {
		c.borrowDecoder()
	}
	d := c.decoder
	d.header = packets.FixedHeader{}
	err := d.client.ReadFixedHeader(&d.header)
	if err == nil {
		_, err = d.client.ReadPacket(&d.header)
	}
	return cmp.Or(err, c.failure)
}

func (c *conn) borrowDecoder() {
	d, pooled := c.engine.decoders.Get().(*decoder)
	if !pooled {
		d = &decoder{Conn: c}
		d.client = c.engine.mochi.NewClient(d, "", "", false)
	}
	c.decoder, d.Conn, d.client.Net.Conn = d, c, c
	d.client.Properties.ProtocolVersion = c.peer.Version
}

// returnDecoder is only for one that has read each packet to its end.
func (c *conn) returnDecoder() {
	if d := c.decoder; d != nil {
		c.decoder, d.Conn, d.client.Net.Conn = nil, nil, nil
		c.engine.decoders.Put(d)
	}
}
