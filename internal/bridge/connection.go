package bridge

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/eclipse/paho.golang/packets"

	"github.com/priomq/priomq/control"
	"github.com/priomq/priomq/internal/memory"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/stats"
	"github.com/priomq/priomq/internal/transport"
)

const (
	connectTimeout = 20 * time.Second
	// After a failed write, the reader has this long to find the far broker's reason.
	disconnectTime = time.Second
	// roomPatience is how long a large packet waits for limits.packet_memory, and with it the alarms behind it.
	roomPatience = 100 * time.Millisecond
)

// connection is one connection of a bridge.
type connection struct {
	*Bridge
	ctx        context.Context // ends with the connection
	link       *transport.Conn
	reader     *bufio.Reader
	intake     memory.Intake
	level      protocolLevel
	peer       wire.Peer
	dispatcher *control.Dispatcher
	inbound    *inbound
	began      time.Time
	before     progress     // as it was then
	lastPacket atomic.Int64 // the link's LastRead when the last packet was whole
	pingWanted chan struct{}
	keepAlive  keepAlive

	// From the CONNACK.
	maxQoS   byte
	retains  bool
	resumed  bool
	imposed  bool // the far broker has set the keep-alive
	complete bool // it has announced no lack of QoS 2 or of retained messages, so it likely has the rest of MQTT 5

	incoming   sync.Mutex // guards these, and the bridge's subscriptions and farState
	replay     replay
	superseded bool // some of the far broker's retained state was left out

	dropLines, retryLines, faultLines stats.Throttle
}

// connect runs one connection, and returns why it ended.
func (b *Bridge) connect(ctx context.Context) error {
	ctx, hangUp := context.WithCancelCause(ctx)
	defer hangUp(nil)
	late := time.AfterFunc(connectTimeout, func() { hangUp(fmt.Errorf("no answer within %v", connectTimeout)) })
	defer late.Stop()
	conn, err := b.options.Remote.dial(ctx, b.options.MaxPacket)
	if err != nil {
		return cmp.Or(context.Cause(ctx), err)
	}
	defer conn.Close()
	context.AfterFunc(ctx, conn.Interrupt)
	c := &connection{Bridge: b, ctx: ctx, link: conn, reader: bufio.NewReader(conn), intake: memory.Intake{Budget: b.options.PacketMemory, Patience: roomPatience}}
	defer c.intake.Release()
	connack, err := c.handshake()
	if err = c.agree(err); err == nil {
		err = c.announce(connack.Properties)
	}
	if late.Stop(); err != nil {
		return cmp.Or(context.Cause(ctx), advise(err))
	}
	c.serve(ctx, hangUp, connack)
	cause := c.learn(context.Cause(ctx), time.Now())
	if problem := c.supervisor.problem(time.Now()); problem != "" && !errors.Is(cause, errUnanswered) {
		return fmt.Errorf("%w; also, %s", cause, problem)
	}
	return cause
}

func (c *connection) handshake() (*packets.Connack, error) {
	connect, err := c.options.Remote.connectPacket(c.cleanStart, c.options.MaxPacket)
	if err != nil {
		return nil, err
	}
	connect.KeepAlive = max(connect.KeepAlive, uint16(c.askedKeepAlive/time.Second))
	c.level = c.options.Remote.levels()[c.negotiation.offer]
	packet, err := c.encode(connect)
	if err != nil {
		return nil, err
	}
	if err := c.send(packet); err != nil {
		return nil, err
	}
	if first, err := c.reader.Peek(2); err != nil {
		return nil, err
	} else if first[0] != wire.Connack<<4 {
		return nil, errors.New("the answer is not MQTT; check the url's scheme and port")
	}
	if packet, _, err = wire.ReadPacket(c.reader, c.options.MaxPacket); err != nil {
		return nil, err
	}
	if len(packet) == 4 {
		return c.connack311(packet)
	}
	connack, err := decode[*packets.Connack](packet)
	if err == nil && wire.Code(connack.ReasonCode).Failed() {
		err = newRefusal(connack.ReasonCode, connack.Properties)
	}
	return connack, err
}

func or[T any](value *T, fallback T) T {
	if value == nil {
		return fallback
	}
	return *value
}

// serve carries messages until ctx ends, and ends it if the connection fails.
func (c *connection) serve(ctx context.Context, hangUp context.CancelCauseFunc, connack *packets.Connack) {
	if c.cleanStart = false; !connack.SessionPresent {
		c.client.ForgetUnreleased()
	}
	limits := connack.Properties
	c.peer = wire.Peer{
		Version: c.level.version(), ReceiveMaximum: max(int(or(limits.ReceiveMaximum, math.MaxUint16)), 1),
		MaxPacket: int(min(or(limits.MaximumPacketSize, 0), wire.MaxPacket)), AliasMaximum: c.options.Remote.aliasMaximum(limits),
		NoControls: !c.options.Router.AllowsControls(),
	}
	translator := translator{
		routes: c.options.Out, levels: c.options.Ledger.Names(), classifier: c.options.Classifier,
		maxQoS: or(limits.MaximumQOS, 2), retains: or(limits.RetainAvailable, 1) == 1 && !c.options.Remote.ClearRetain,
	}
	c.prepare(connack, translator)
	subscribe, err := c.nextSubscribe(c.began)
	if err != nil {
		hangUp(err)
		return
	}
	var broken sync.Once
	c.dispatcher = c.client.Outbox().Attach(c.link, c.peer, subscribe, translator.rewrite, func(err error) {
		broken.Do(func() { time.AfterFunc(disconnectTime, func() { hangUp(err) }) })
	})
	c.catchUpRetained()
	c.inbound = c.newInbound(ctx)
	c.noteUp(hangUp) // only now is QoS 0 taken
	c.noteProblem(c.problem())

	var watching sync.WaitGroup
	watching.Go(func() { hangUp(c.watch(ctx)) })
	hangUp(c.receive())
	c.inbound.flush() // what came in one read with the end

	stopped := c.dispatcher.Stop(c.farewell())
	watching.Wait()
	c.inbound.keeper.Wait()
	c.inbound.endReservations()
	<-stopped
}

// prepare sets the state machines up for the connection.
func (c *connection) prepare(connack *packets.Connack, t translator) {
	limits := connack.Properties
	c.began, c.before, c.pingWanted = time.Now(), c.supervisor.snapshot(), make(chan struct{}, 1)
	c.maxQoS, c.retains = t.maxQoS, t.retains
	c.resumed = connack.SessionPresent && or(limits.RetainAvailable, 1) == 1
	c.complete = c.level == level5 && c.maxQoS == 2 && or(limits.RetainAvailable, 1) == 1
	c.keepAlive = keepAlive{interval: c.options.Remote.KeepAlive, lastPing: c.began}
	if asked := time.Duration(or(limits.ServerKeepAlive, 0)) * time.Second; asked > 0 {
		c.keepAlive.interval, c.imposed = min(c.keepAlive.interval, asked), asked < c.askedKeepAlive
	}
	support := noLocalDoubtful
	if c.level == level311 || c.main != nil {
		support = noLocalIgnored
	} else if c.complete || c.level == level311Bridge {
		support = noLocalTrusted
	}
	c.supervisor.restart(support, c.returns, c.askForPing, c.began)
	c.subscriptions.restart()
}

// returns tells whether an in route matches a local topic once it has crossed.
func (c *connection) returns(local string) (far string, back bool) {
	if in := cmp.Or(c.main, c.Bridge).options.In; len(in) > 0 {
		far, _ = routes(c.options.Out).far(local)
		_, back = routes(in).local(far)
	}
	return far, back
}

func encode(packet io.WriterTo) ([]byte, error) {
	var b bytes.Buffer
	_, err := packet.WriteTo(&b)
	return b.Bytes(), err
}

func decode[P packets.Packet](packet []byte) (content P, err error) {
	decoded, err := packets.ReadPacket(bytes.NewReader(packet))
	if err != nil {
		return content, fmt.Errorf("the far broker sent a malformed packet: %w", err)
	}
	return decoded.Content.(P), nil
}
