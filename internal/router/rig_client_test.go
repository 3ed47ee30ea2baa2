package router_test

import (
	"slices"
	"strings"
	"sync"
	"testing/synctest"
	"time"

	"github.com/mochi-mqtt/server/v2/packets"

	"github.com/priomq/priomq/control"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/router"
	"github.com/priomq/priomq/internal/transport/link"
)

// memoryLink keeps what a dispatcher writes.
type memoryLink struct {
	mu     sync.Mutex
	unread []byte
}

func (*memoryLink) Traits() link.Traits     { return link.Traits{} }
func (*memoryLink) Path() (link.Path, bool) { return link.Path{}, false }

func (l *memoryLink) Send(frames []link.Frame, _ int) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	before := len(l.unread)
	for _, frame := range frames {
		l.unread = append(append(l.unread, frame.Head...), frame.Tail...)
	}
	return len(l.unread) - before, nil
}

// read returns what has been written once the dispatcher is idle.
func (l *memoryLink) read() (written []byte) {
	synctest.Wait()
	l.mu.Lock()
	defer l.mu.Unlock()
	written, l.unread = l.unread, nil
	return written
}

// client is a connection, as package hooks drives one.
type client struct {
	*router.Client
	t          tester
	hello      router.Hello
	resumed    bool
	kicked     wire.Code
	link       memoryLink
	dispatcher *control.Dispatcher
	left       sync.Once
}

func (n *node) tryConnect(hello router.Hello) (*client, wire.Code) {
	c := &client{t: n.t, hello: hello}
	hello.Kick = func(fault *wire.Fault) {
		c.kicked = fault.Code
		go c.breakOff()
	}
	var refusal *wire.Fault
	if c.Client, c.resumed, refusal = n.Connect(hello); refusal != nil {
		return nil, refusal.Code
	}
	c.dispatcher = c.Outbox().Attach(&c.link, wire.Peer{Version: wire.V5, ReceiveMaximum: 100}, nil, nil, nil)
	n.clients = append(n.clients, c)
	return c, wire.Success
}

// connect also subscribes to the filters, at QoS 2.
func (n *node) connect(hello router.Hello, filters ...string) *client {
	n.t.Helper()
	c, code := n.tryConnect(hello)
	expectSame(n.t, "the code for "+hello.ID, code, wire.Success)
	for _, filter := range filters {
		expectSame(n.t, "the code for "+filter, c.subscribe(filter, router.Options{QoS: 2}), wire.Success)
	}
	return c
}

func (c *client) disconnect() { c.leave(false) }
func (c *client) breakOff()   { c.leave(true) }

func (c *client) leave(withWill bool) {
	c.left.Do(func() {
		<-c.dispatcher.Stop(nil)
		c.Leave(c.hello.Expiry, withWill)
	})
}

func (c *client) subscribe(filter string, options router.Options) wire.Code {
	_, refusal := c.Subscribe(filter, options)
	if refusal == nil && !options.NoRetained {
		c.SendRetained(filter)
	}
	_ = c.Sync().Wait()
	return codeOf(refusal)
}

// send publishes a message under a packet identifier, and sends no PUBREL.
func (c *client) send(id uint16, m message.Message) wire.Code {
	c.t.Helper()
	code, commit := c.Publish(from(c.hello.ID, m), id, m.QoS > 0)
	c.Wakes.Flush()
	must(c.t, commit.Wait())
	return code
}

// publish takes each message through its whole exchange, and returns the last one's code.
func (c *client) publish(messages ...message.Message) (code wire.Code) {
	c.t.Helper()
	const id = 65535
	for _, m := range messages {
		if code = c.send(id, m); m.QoS == 2 {
			c.Release(id)
		}
	}
	return code
}

// delivery is a PUBLISH as a client sees it.
type delivery struct {
	Topic, Payload string
	QoS            byte
	Retain, Dup    bool
	IDs            []int // sorted
}

// receive returns all that the client can get now, and acknowledges it.
func (c *client) receive() (all []delivery) {
	c.t.Helper()
	for stream := c.link.read(); len(stream) > 0; stream = append(stream, c.link.read()...) {
		header, size, _ := wire.Measure(stream)
		pk := packets.Packet{ProtocolVersion: wire.V5}
		must(c.t, pk.FixedHeader.Decode(stream[0]))
		if fixed := pk.FixedHeader; fixed.Type == packets.Publish {
			must(c.t, pk.PublishDecode(stream[header:size]))
			ids := slices.Sorted(slices.Values(pk.Properties.SubscriptionIdentifier))
			all = append(all, delivery{pk.TopicName, string(pk.Payload), fixed.Qos, fixed.Retain, fixed.Dup, ids})
			for _, kind := range map[byte][]byte{1: {wire.Puback}, 2: {wire.Pubrec, wire.Pubcomp}}[fixed.Qos] {
				c.dispatcher.Acked([]wire.Ack{{Kind: kind, ID: pk.PacketID}}, time.Now())
			}
			c.dispatcher.Wake()
		}
		stream = stream[size:]
	}
	return all
}

// expect takes all that the client can get now, and compares the payloads, in order.
func (c *client) expect(payloads string) {
	c.t.Helper()
	var got []string
	for _, d := range c.receive() {
		got = append(got, d.Payload)
	}
	expectSame(c.t, "the messages of "+c.hello.ID, strings.Join(got, " "), payloads)
}

func (c *client) expectDeliveries(want ...delivery) {
	c.t.Helper()
	expectSame(c.t, "the deliveries to "+c.hello.ID, c.receive(), want)
}
