package hooks

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"

	mqtt "github.com/mochi-mqtt/server/v2"
	"github.com/mochi-mqtt/server/v2/packets"

	"github.com/priomq/priomq/internal/auth"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/router"
	"github.com/priomq/priomq/internal/stats"
)

// hooked is a client as the added hooks see it. The one that decodes its packets has another id, and is stopped.
type hooked struct {
	*mqtt.Client
	hooks   *added
	conn    atomic.Pointer[conn] // nil once the connection has ended
	connect packets.Packet       // until the session is established
	filters int                  // how many the client sent in the packet in hand
	will    *router.Will         // as the CONNECT gave it, or nil

	mu        sync.Mutex
	leaving   bool
	willEvent func() // for a will that was sent while it was leaving
}

// socketView is a hooked client's net.Conn, which has the addresses and can be closed.
type socketView struct {
	ignoresDeadlines
	client        *hooked
	local, remote net.Addr
}

var errNoIO = errors.New("a hook cannot read or write a client's connection; use Broker.Publish")

func (socketView) Read([]byte) (int, error)  { return 0, errNoIO }
func (socketView) Write([]byte) (int, error) { return 0, errNoIO }
func (v socketView) LocalAddr() net.Addr     { return v.local }
func (v socketView) RemoteAddr() net.Addr    { return v.remote }

var stoppedByHook = &wire.Fault{Code: wire.AdministrativeClose, Reason: "a hook closed the connection"}

func (v socketView) Close() error {
	v.client.kick(stoppedByHook)
	return nil
}

func (h *hooked) kick(fault *wire.Fault) {
	if c := h.conn.Load(); c != nil {
		c.kick(fault)
	}
}

// call runs hooks on any goroutine. If one panics, it ends the connection and returns false.
func (h *hooked) call(hooks func()) bool {
	fault := h.hooks.engine.contain(h.ID, hooks)
	if fault != nil {
		h.kick(fault)
	}
	return fault == nil
}

// callHooks is call for the goroutine that reads, and tells whether the connection goes on.
// It first wakes the subscribers of earlier messages, who would else wait for a slow hook.
func (c *conn) callHooks(hooks func()) bool {
	if c.client != nil {
		c.client.Wakes.Flush()
	}
	if !c.hooked.call(hooks) || c.hooked.Closed() {
		c.ended = true
	}
	return !c.ended
}

// introduce shows a CONNECT to the added hooks, if there are any, and takes the client id that they leave.
func (c *conn) introduce(pk *packets.Packet) *wire.Fault {
	a := c.engine.added.Load()
	if a == nil {
		return nil
	}
	h, listener := &hooked{hooks: a}, c.engine.rules.Load().Listeners[c.link.Listener]
	h.Client = c.engine.mochi.NewClient(socketView{client: h, local: c.link.LocalAddr(), remote: c.link.RemoteAddr()}, listener, "", false)
	h.conn.Store(c)
	if c.hooked = h; !c.packetRead(pk) {
		return panicked
	}
	h.ParseConnect(listener, *pk)
	if h.ID, h.connect = c.id, *pk; c.assignedID {
		h.Properties.Props.AssignedClientID = c.id
	}
	var err error
	if !c.callHooks(func() { err = a.OnConnect(h.Client, *pk) }) {
		return panicked
	}
	if err != nil || h.ID == "" {
		c.engine.options.Log.Debug().Str("client", c.id).Err(err).Msg("OnConnect refuses the client")
		return faultOf(err, &wire.Fault{Code: wire.NotAuthorized, Reason: "a hook refuses this client"})
	}
	c.id = h.ID
	return nil
}

// hookLogin is the step of the added hooks in the chain of logins.
type hookLogin struct{ client *hooked }

func (l hookLogin) Check(_ context.Context, claim auth.Claim) (*auth.Login, *wire.Fault) {
	const method = "hook"
	if earlier := claim.Earlier; earlier != nil { // a reload changes no hook, and mochi asks once
		if earlier.Method == method {
			return earlier, nil
		}
		return nil, nil
	}
	h, admitted := l.client, false
	if !h.call(func() { admitted = h.hooks.OnConnectAuthenticate(h.Client, h.connect) }) {
		return nil, panicked
	}
	if !admitted {
		return nil, auth.Unknown
	}
	return &auth.Login{Method: method, User: string(h.Properties.Username)}, nil
}

// door returns what the connection's listener asks of it. The hooks come last.
func (c *conn) door(r *rules) *auth.Door {
	door := r.Doors[c.link.Listener]
	if h := c.hooked; h != nil && h.hooks.wants(mqtt.OnConnectAuthenticate) {
		door.Steps = append(slices.Clip(door.Steps), hookLogin{h})
	}
	return &door
}

// joinHooked gets the session after the login. It withholds a will that the hooks do not let the client publish.
func (c *conn) joinHooked(hello router.Hello) (fault *wire.Fault) {
	h := c.hooked
	h.Properties.Username, h.will = []byte(c.user), hello.Will
	goesOn := c.callHooks(func() {
		if h.will != nil && !h.may(h.will.Message.Topic, true) {
			hello.Will, h.Properties.Will = nil, mqtt.Will{}
		}
		h.hooks.OnSessionEstablish(h.Client, h.connect)
	})
	if !goesOn {
		return panicked
	}
	if c.client, c.resumed, fault = c.engine.options.Connect(hello); fault == nil {
		h.register(c.id)
	}
	return fault
}

// may asks the hooks, if any provides access checks.
func (h *hooked) may(topic string, write bool) bool {
	return !h.hooks.wants(mqtt.OnACLCheck) || h.hooks.OnACLCheck(h.Client, topic, write)
}

// register makes it the client of its session's events.
func (h *hooked) register(id string) {
	a := h.hooks
	a.mu.Lock()
	defer a.mu.Unlock()
	if earlier := a.clients[id]; earlier != nil {
		for filter, sub := range earlier.State.Subscriptions.GetAll() {
			h.State.Subscriptions.Add(filter, sub)
		}
	}
	a.clients[id] = h
}

func (c *conn) established() {
	h := c.hooked
	c.callHooks(func() { h.hooks.OnSessionEstablished(h.Client, h.connect) })
	h.connect = packets.Packet{}
}

// leaveHooked gives up the session, amid the events of a connection's end.
func (c *conn) leaveHooked() {
	h, cause := c.hooked, c.cause()
	if !c.saidBye && h.will != nil {
		c.reviseWill()
	}
	expires, takenOver := c.expiry == 0, errors.Is(cause, packets.ErrSessionTakenOver)
	disconnected := func() {
		if h.conn.Store(nil); cause == nil {
			h.Stop(packets.CodeDisconnect)
		} else {
			h.Stop(cause)
		}
		h.call(func() { h.hooks.OnDisconnect(h.Client, cause, expires) })
	}
	if takenOver { // the new connection waits for the session, so hooks hear of the two in order
		disconnected()
	}
	h.setLeaving(true)
	c.leave()
	if willEvent := h.setLeaving(false); willEvent != nil {
		h.call(willEvent)
	}
	if takenOver {
		return
	}
	if disconnected(); expires && h.State.Subscriptions.Len() > 0 {
		pk := packets.Packet{FixedHeader: packets.FixedHeader{Type: packets.Unsubscribe}}
		pk.Filters = slices.Collect(maps.Values(h.State.Subscriptions.GetAll()))
		h.call(func() { h.hooks.OnUnsubscribed(h.Client, pk) })
	}
}

// cause returns why the connection has ended, or nil after a plain DISCONNECT.
func (c *conn) cause() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch fault, told := errors.AsType[*wire.Fault](c.fault); {
	case c.saidBye:
		return nil
	case told:
		return errorOf(fault)
	default:
		return c.fault
	}
}

func (h *hooked) setLeaving(leaving bool) (willEvent func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.leaving, willEvent, h.willEvent = leaving, h.willEvent, nil
	return willEvent
}

// takeWillEvent tells whether the connection's own goroutine will make the call, which then precedes OnDisconnect.
func (h *hooked) takeWillEvent(call func()) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.leaving {
		h.willEvent = call
	}
	return h.leaving
}

// reviseWill gives the session the will that OnWill returns. After a panic or a mistake it keeps the client's.
func (c *conn) reviseWill() {
	h, ledger := c.hooked, c.engine.options.Ledger
	will, old := h.Properties.Will, h.will.Message
	if will.Flag == 0 {
		c.client.SetWill(nil)
		ledger.Levels[old.Level].Received.Add(1)
		ledger.Drop(stats.Denied, old.Level, c.id)
		return
	}
	if !h.hooks.wants(mqtt.OnWill) || !h.call(func() { will = h.hooks.OnWill(h.Client, will) }) {
		return
	}
	pk := packetOf(&old)
	pk.TopicName, pk.Payload, pk.FixedHeader.Qos, pk.Properties.User = will.TopicName, will.Payload, will.Qos, will.User
	revised := &router.Will{
		Delay: h.will.Delay, Message: message.Message{Topic: will.TopicName, Payload: bytes.Clone(will.Payload), QoS: will.Qos, Retain: will.Retain},
	}
	block := encodeProperties(pk.Properties)
	if err := c.engine.checkMessage(&pk, block); err != nil {
		c.logRefusal("the will from OnWill is not used: " + err.Error())
		return
	}
	c.current.Properties = block
	c.classify(&revised.Message, will.User)
	if code := c.engine.options.Router.Vet(&revised.Message); code.Failed() {
		c.logRefusal("the will from OnWill is not used: " + explain(code))
		return
	}
	c.urgentWill = revised.Message.Level == 0
	c.client.SetWill(revised)
}
