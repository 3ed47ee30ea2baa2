package hooks

import (
	"cmp"
	"crypto/rand"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/mochi-mqtt/server/v2/packets"

	"github.com/priomq/priomq/internal/auth"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/router"
	"github.com/priomq/priomq/internal/transport/netpoll"
)

// connect gives the connection its session, or aborts it.
//
// It leaves mochi a bare CONNECT with an id of its own, so mochi never resumes,
// takes over or expires a session, and holds no will. Its takeover races with the
// old connection, it forgets a will's properties, and it refuses an empty will or
// password.
func (c *conn) connect(pk *packets.Packet) {
	c.meet(pk)
	netpoll.Admit()
	if fault := c.join(pk); fault != nil {
		c.abort(fault)
		return
	}
	c.link.AllowFragments(c.engine.options.MaxPacket, c.engine.options.Fragments)
	c.choosePacing(pk.Properties.User)
	c.log(c.engine.connectionSeverity()).Str("user", c.user).Bool("resumed", c.resumed).Msg("connected")
	c.announceConnect()
	pk.Connect = packets.ConnectParams{
		ProtocolName:     pk.Connect.ProtocolName,
		ClientIdentifier: strconv.FormatUint(c.engine.serial.Add(1), 36),
		Clean:            true,
	}
	pk.Properties = packets.Properties{MaximumPacketSize: pk.Properties.MaximumPacketSize}
}

// meet notes what a CONNECT says about the client.
func (c *conn) meet(pk *packets.Packet) {
	// Cloned, or it would keep the whole packet alive.
	c.id = strings.Clone(pk.Connect.ClientIdentifier)
	c.bridge, c.expiry = c.current.Bridge, pk.Properties.SessionExpiryInterval
	if c.peer.Version < wire.V5 && !pk.Connect.Clean {
		c.expiry = router.Forever
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	c.peer.ReceiveMaximum = int(cmp.Or(pk.Properties.ReceiveMaximum, c.engine.options.MaxInflight, math.MaxUint16))
	c.peer.MaxPacket = int(min(pk.Properties.MaximumPacketSize, wire.MaxPacket))
	c.peer.Terse = pk.Properties.RequestProblemInfoFlag && pk.Properties.RequestProblemInfo == 0
	c.peer.NoControls = !c.engine.options.Router.AllowsControls()
	c.patience = time.Duration(c.limitKeepAlive(pk.Connect.Keepalive)) * time.Second * 3 / 2
	if c.watchdog.Stop(); c.patience > 0 {
		c.watchdog.Reset(c.patience)
	}
}

// choosePacing applies a CONNECT's User Property "pacing". An unknown value is no
// reason to refuse the client, which may mean something of its own by that name.
func (c *conn) choosePacing(properties []packets.UserProperty) {
	for _, property := range properties {
		switch {
		case property.Key != "pacing":
		case strings.EqualFold(property.Val, "receipts"):
			c.link.UseReceipts()
		default:
			c.logRefusal(`the User Property "pacing" is ignored: its only value is "receipts"`)
			return
		}
	}
}

func (c *conn) join(pk *packets.Packet) (fault *wire.Fault) {
	if c.id == "" {
		if c.peer.Version == wire.V31 || c.peer.Version == wire.V311 && !pk.Connect.Clean {
			return &wire.Fault{Code: wire.BadClientID, Reason: "this client needs a client id, to have a session"}
		}
		c.id, c.assignedID = "auto"+rand.Text()[:19], true
	}
	if fault = c.introduce(pk); fault != nil {
		return fault
	}
	if strings.HasPrefix(c.id, router.OwnPrefix) {
		return &wire.Fault{Code: wire.BadClientID, Reason: "client ids that begin with " + router.OwnPrefix + " are the broker's own"}
	}
	if c.peer.NoControls && wire.HasControls(c.id) {
		return &wire.Fault{Code: wire.BadClientID, Reason: "the client id holds a control character; see limits.allow_control_characters"}
	}
	if c.peer.NoControls && wire.HasControls(pk.Connect.Username) {
		return &wire.Fault{Code: wire.BadLogin, Reason: "the user name holds a control character; see limits.allow_control_characters"}
	}
	if fault = c.keepAliveFault(); fault != nil {
		return fault
	}
	if !c.peer.Accepts(c.connackSize()) { // mochi would close without a word, after the takeover
		return &wire.Fault{Code: wire.TooLarge, Reason: "the client's Maximum Packet Size leaves no room for the CONNACK"}
	}
	remote := c.link.RemoteAddr().String()
	grant, fault := c.logIn(auth.Claim{
		Client: c.id, Remote: remote, User: string(pk.Connect.Username), Password: string(pk.Connect.Password), Chain: c.link.Certificates(),
	})
	if fault != nil {
		return fault
	}
	hello := router.Hello{
		ID: c.id, User: c.user, Grant: grant, Remote: remote, CleanStart: pk.Connect.Clean, Expiry: c.expiry,
		Listener: c.link.Listener + 1, Kick: c.evict, Abandoned: c.abandoned, Unique: c.assignedID,
	}
	if pk.Connect.WillFlag {
		if hello.Will, fault = c.will(&pk.Connect); fault != nil {
			return fault
		}
	}
	if c.hooked != nil {
		return c.joinHooked(hello)
	}
	c.client, c.resumed, fault = c.engine.options.Connect(hello)
	return fault
}

// abandoned implements Hello.Abandoned. It must read, as TLS and WebSocket end with bytes of their own.
func (c *conn) abandoned() bool {
	if len(c.unread) > 0 || !c.link.PeerClosed() {
		return false
	}
	next := make([]byte, 1) // the inbox's buffer still holds the CONNECT
	n, _ := c.link.Read(next)
	c.unread = next[:n]
	c.engine.options.Ledger.BytesReceived.Add(int64(n))
	return n == 0
}

func (c *conn) will(params *packets.ConnectParams) (*router.Will, *wire.Fault) {
	will := &router.Will{
		Delay: params.WillProperties.WillDelayInterval,
		Message: message.Message{
			Topic: strings.Clone(params.WillTopic), Payload: []byte(string(params.WillPayload)),
			QoS: params.WillQos, Retain: params.WillRetain,
		},
	}
	c.classify(&will.Message, params.WillProperties.User)
	if code := c.engine.options.Router.Vet(&will.Message); code.Failed() {
		return nil, &wire.Fault{Code: code, Reason: "the will is refused: " + explain(code)}
	}
	c.urgentWill = will.Message.Level == 0
	return will, nil
}

// welcome adds to the CONNACK what mochi does not know or does not advertise.
func (c *conn) welcome(connack *packets.Packet) {
	connack.SessionPresent = c.resumed && c.peer.Version > wire.V31
	connack.Properties.MaximumPacketSize = uint32(c.engine.options.MaxPacket)
	connack.Properties.TopicAliasMaximum = aliasMaximum
	if granted := c.grantedExpiry(); granted != c.expiry {
		connack.Properties.SessionExpiryInterval, connack.Properties.SessionExpiryIntervalFlag = granted, true
	}
	connack.Properties.ServerKeepAlive, connack.Properties.ServerKeepAliveFlag = c.serverKeepAlive, c.serverKeepAlive > 0
	if c.assignedID {
		connack.Properties.AssignedClientID = c.id
	}
}

// connackSize returns the length of the MQTT 5 CONNACK that welcome completes.
func (c *conn) connackSize() int {
	const fixed, limits, idHeader, expiry, keepAlive = 5, 3 + 5 + 3, 3, 5, 3
	size := fixed + limits
	if c.assignedID {
		size += idHeader + len(c.id)
	}
	if c.grantedExpiry() != c.expiry {
		size += expiry
	}
	if c.serverKeepAlive > 0 {
		size += keepAlive
	}
	return size
}

func (c *conn) grantedExpiry() uint32 { return c.engine.options.Router.Expiry(c.id, c.expiry) }

// leave gives up the session. Connections that are lost together take turns, unless a will is an alarm.
func (c *conn) leave() {
	leave := func() { c.client.Leave(c.expiry, !c.saidBye) }
	if c.saidBye || !c.urgentWill {
		netpoll.Serially(leave)
	} else {
		leave()
	}
}

// disconnect takes the reason code from wire.Check: mochi misses one that no
// properties follow.
func (c *conn) disconnect(pk *packets.Packet) {
	if pk.Properties.SessionExpiryIntervalFlag {
		if c.expiry == 0 && pk.Properties.SessionExpiryInterval > 0 {
			c.abort(&wire.Fault{Code: wire.ProtocolError, Reason: "DISCONNECT cannot prolong a session whose expiry was 0"})
			return
		}
		c.expiry = pk.Properties.SessionExpiryInterval
	}
	c.saidBye, c.sentDisconnect, c.ended = c.current.Code == wire.Success, true, true
}
