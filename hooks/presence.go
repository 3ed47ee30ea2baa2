package hooks

import (
	"cmp"
	"errors"
	"time"

	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/presence"
)

var disconnectReasons = map[wire.Code]string{
	wire.KeepAliveTimeout: "keep_alive_timeout", wire.TakenOver: "taken_over", wire.NotAuthorized: "not_authorized",
	wire.AdministrativeClose: "administrative_action", wire.QuotaExceeded: "quota_exceeded",
	wire.Malformed: "protocol_error", wire.ProtocolError: "protocol_error", wire.BadAlias: "protocol_error",
	wire.BadTopic: "protocol_error", wire.BadFilter: "protocol_error", wire.ReceiveMaxExceeded: "protocol_error",
	wire.TooLarge: "packet_too_large",
}

func (c *conn) announceConnect() {
	if events := c.engine.options.Presence; events != nil {
		e := c.presenceEvent(presence.Connected)
		e.SessionPresent = new(c.resumed)
		events.Add(e)
	}
}

// announceDisconnect must precede leaving the session, or the event of a connection that takes it over could come first.
func (c *conn) announceDisconnect() {
	events := c.engine.options.Presence
	if events == nil || c.client == nil || c.serving.Err() != nil { // at a stop, the subscribers are going too
		return
	}
	e := c.presenceEvent(presence.Disconnected)
	switch fault, told := errors.AsType[*wire.Fault](c.fault); {
	case c.saidBye:
		e.Reason = "normal"
	case c.sentDisconnect:
		e.Reason = "disconnect_with_will"
	case told:
		e.Reason, e.Detail = cmp.Or(disconnectReasons[fault.Code], "closed_by_broker"), fault.Reason
	case c.ended: // by a hook
		e.Reason = "closed_by_broker"
	default:
		e.Reason, e.Detail = "connection_lost", c.fault.Error()
	}
	events.Add(e)
}

func (c *conn) presenceEvent(kind string) *presence.Event {
	e := &presence.Event{Kind: kind, Client: c.id, User: c.user, Remote: c.link.RemoteAddr().String(), Time: time.Now().UTC()}
	if urls := c.engine.rules.Load().Listeners; c.link.Listener < len(urls) {
		e.Listener = urls[c.link.Listener]
	}
	return e
}
