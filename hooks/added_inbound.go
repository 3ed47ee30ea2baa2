package hooks

import (
	"bytes"
	"errors"
	"slices"

	mqtt "github.com/mochi-mqtt/server/v2"
	"github.com/mochi-mqtt/server/v2/packets"

	"github.com/priomq/priomq/classify"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/stats"
)

var (
	rejectedByHook = &wire.Fault{Code: wire.NotUnderstood, Reason: "a hook rejected the packet"}
	// ackCodes are the refusals that a PUBACK or a PUBREC can carry.
	ackCodes = []wire.Code{
		wire.Unspecified, wire.NotUnderstood, wire.NotAuthorized, wire.BadTopic, wire.PacketIDInUse, wire.QuotaExceeded,
		wire.Code(packets.ErrPayloadFormatInvalid.Code),
	}
)

// packetRead calls OnPacketRead, and tells whether the connection goes on. What the hooks make of a CONNECT is not used.
func (c *conn) packetRead(pk *packets.Packet) bool {
	h := c.hooked
	if h.filters = len(pk.Filters); c.payload != nil {
		pk.FixedHeader.Remaining += len(c.payload)
		pk.Payload, c.payload = c.payload, nil
	}
	if !h.hooks.wants(mqtt.OnPacketRead) {
		return true
	}
	var read packets.Packet
	var err error
	if !c.callHooks(func() { read, err = h.hooks.OnPacketRead(h.Client, *pk) }) {
		return false
	}
	if err != nil {
		c.abort(rejectedByHook)
		return false
	}
	// The answer has to fit what the client sent.
	read.FixedHeader.Type, read.FixedHeader.Qos, read.PacketID = pk.FixedHeader.Type, pk.FixedHeader.Qos, pk.PacketID
	if pk.FixedHeader.Type != packets.Connect {
		*pk = read
	}
	return true
}

// ackRead is packetRead for the packets that mochi does not decode.
func (c *conn) ackRead() bool {
	if kind := c.current.Kind; (kind < wire.Puback || kind > wire.Pubcomp) && kind != wire.Pingreq {
		return true
	}
	return c.packetRead(&packets.Packet{
		FixedHeader: packets.FixedHeader{Type: c.current.Kind}, ProtocolVersion: c.peer.Version,
		PacketID: c.current.ID, ReasonCode: byte(c.current.Code),
	})
}

// onPublish returns what OnPublish makes of a packet, and the refusal if it is to be dropped.
// A refusal's code is wire.Success if the sender is not to know.
func (a *added) onPublish(cl *mqtt.Client, pk packets.Packet) (packets.Packet, *wire.Fault) {
	changed, err := a.OnPublish(cl, pk)
	switch refusal := faultOf(err, nil); {
	case refusal != nil:
		return pk, refusal
	case errors.Is(err, packets.CodeSuccessIgnore) || changed.Ignore:
		return pk, &wire.Fault{Code: wire.Success}
	case err != nil && a.failures.Allow():
		a.engine.options.Log.Warn().Str("client", cl.ID).Err(err).Msg("OnPublish failed, so the message goes on unchanged; to drop it, return packets.ErrRejectPacket")
	}
	return changed, nil
}

// publishHooked lets the hooks check and change a message, and tells whether it is still to be classified and routed.
func (c *conn) publishHooked(m *message.Message, pk *packets.Packet) bool {
	h, id := c.hooked, pk.PacketID
	// Access is to the topic without its label.
	name := c.engine.rules.Load().Classifier.Classify(classify.Message{Topic: m.Topic}).Topic
	allowed := m.Topic != "" && c.client.MayPublish(name)
	if !c.callHooks(func() { allowed = allowed && h.may(name, true) }) {
		return false
	}
	if !allowed {
		c.discard(m, id, stats.Denied, &wire.Fault{Code: wire.NotAuthorized, Reason: explain(wire.NotAuthorized)})
		return false
	}
	if !h.hooks.wants(mqtt.OnPublish) && !h.hooks.wants(mqtt.OnPacketRead) {
		return true
	}
	pk.TopicName = m.Topic
	stamp(pk, c.id, c.now)
	var refusal *wire.Fault
	if !c.callHooks(func() { *pk, refusal = h.hooks.onPublish(h.Client, *pk) }) {
		return false
	}
	if refusal != nil {
		c.discard(m, id, stats.Hook, refusal)
		return false
	}
	block := encodeProperties(pk.Properties)
	if err := c.engine.checkMessage(pk, block); err != nil {
		c.logRefusal("a hook has made a message invalid: " + err.Error())
		c.discard(m, id, stats.Hook, rejectedByHook)
		return false
	}
	if !sameProperties(block, c.current.Properties) {
		c.current.Properties = block
	}
	m.Topic, m.Payload, m.Retain = pk.TopicName, bytes.Clone(pk.Payload), pk.FixedHeader.Retain // a hook may keep its buffer
	return true
}

// sameProperties tells whether a block from mochi's encoder, which drops what is empty or 0, is its form of the client's.
func sameProperties(encoded, sent []byte) bool {
	return bytes.Equal(encoded, sent) || bytes.Equal(encoded, encodeProperties(decodeProperties(sent)))
}

// discard drops a message of the current packet, and answers it.
func (c *conn) discard(m *message.Message, id uint16, reason stats.Reason, refusal *wire.Fault) {
	answer := promise{Kind: wire.Puback, ID: id, Code: refusal.Code, Reason: refusal.Reason}
	if answer.Code.Failed() && !slices.Contains(ackCodes, answer.Code) {
		answer.Code = wire.Unspecified
	}
	if m.QoS == 2 {
		answer.Kind = wire.Pubrec
	}
	awaitsRelease := m.QoS == 2 && (!answer.Code.Failed() || c.peer.Version < wire.V5)
	if awaitsRelease {
		c.unreleased.Add(1)
	}
	level := c.engine.rules.Load().Classifier.Default()
	if m.Topic != "" {
		c.classify(m, decodeProperties(c.current.Properties).User)
		level = m.Level
	}
	answer.Commit = c.client.Discard(level, reason, awaitsRelease, id)
	c.settle(m, answer)
}

// follow tells whether published has anything to do for a message.
func (a *added) follow(m *message.Message) bool {
	return a.wants(mqtt.OnPublished) || m.Retain && a.wants(mqtt.OnRetainMessage)
}

// published follows the routing of a message. Retention is that of router.Publisher.
func (a *added) published(cl *mqtt.Client, m *message.Message, id uint16, retention int) {
	pk := packetOf(m)
	pk.PacketID, pk.ProtocolVersion = id, cl.Properties.ProtocolVersion
	if m.Retain {
		a.OnRetainMessage(cl, pk, int64(retention))
	}
	a.OnPublished(cl, pk)
}

// subscribing calls OnSubscribe, and returns which of the filters that it leaves are denied.
func (c *conn) subscribing(pk *packets.Packet) (denied map[string]bool, goesOn bool) {
	if c.hooked == nil {
		return nil, true
	}
	h, denied := c.hooked, map[string]bool{}
	return denied, c.callHooks(func() {
		pk.Filters = h.hooks.OnSubscribe(h.Client, *pk).Filters
		for i, f := range pk.Filters {
			pk.Filters[i].Qos, pk.Filters[i].Identifier = min(f.Qos, 2), min(max(f.Identifier, 0), wire.MaxPacket)
			denied[f.Filter] = !h.may(f.Filter, false)
		}
	})
}

func (c *conn) subscribed(pk *packets.Packet, codes []wire.Code) bool {
	h, results := c.hooked, make([]byte, len(codes))
	for i, code := range codes {
		if results[i] = byte(code); !code.Failed() {
			h.State.Subscriptions.Add(pk.Filters[i].Filter, pk.Filters[i])
		} else if c.peer.Version < wire.V5 {
			results[i] = byte(wire.Unspecified)
		}
	}
	return c.callHooks(func() { h.hooks.OnSubscribed(h.Client, *pk, results) })
}

func (c *conn) unsubscribing(pk *packets.Packet) bool {
	h := c.hooked
	return c.callHooks(func() { pk.Filters = h.hooks.OnUnsubscribe(h.Client, *pk).Filters })
}

func (c *conn) unsubscribed(pk *packets.Packet) bool {
	h := c.hooked
	for _, f := range pk.Filters {
		h.State.Subscriptions.Delete(f.Filter)
	}
	return c.callHooks(func() { h.hooks.OnUnsubscribed(h.Client, *pk) })
}

// fitCodes returns one code for each filter that the client sent, though a hook may have added or removed some.
func fitCodes(codes []wire.Code, filters int) []wire.Code {
	for len(codes) < filters {
		codes = append(codes, wire.Unspecified)
	}
	return codes[:filters]
}
