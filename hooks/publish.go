package hooks

import (
	"fmt"
	"strings"

	"github.com/mochi-mqtt/server/v2/packets"

	"github.com/priomq/priomq/classify"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/router"
)

// publish classifies, routes and acknowledges a PUBLISH.
func (c *conn) publish(pk *packets.Packet) {
	qos, id := pk.FixedHeader.Qos, pk.PacketID
	m := &message.Message{Topic: pk.TopicName, Payload: pk.Payload, Received: c.now, QoS: qos, Retain: pk.FixedHeader.Retain}
	if c.payload != nil {
		m.Payload, c.payload = c.payload, nil
	}
	var alias uint16
	if pk.Properties.TopicAliasFlag {
		alias = pk.Properties.TopicAlias
	}
	first, ok := c.accept(m, id, alias)
	if !ok || c.hooked != nil && (first || qos == 0) && !c.publishHooked(m, pk) {
		return
	}
	c.classify(m, pk.Properties.User)
	c.admit(m, id)
}

// accept resolves a message's alias, unless that is 0, and ends the connection if it is past a limit.
// First tells that it is at QoS 1, or the first copy at QoS 2.
func (c *conn) accept(m *message.Message, id, alias uint16) (first, ok bool) {
	var fault *wire.Fault
	if alias != 0 {
		fault = c.resolve(m, alias)
	}
	switch first = m.QoS == 1 || m.QoS == 2 && !c.client.Unreleased(id); {
	case fault != nil || !first:
	case c.peer.Version == wire.V5 && c.unreleased.Load() >= receiveMaximum:
		fault = &wire.Fault{Code: wire.ReceiveMaxExceeded, Reason: fmt.Sprintf("more than %d messages are unfinished", receiveMaximum)}
	case m.QoS == 2:
		fault = c.client.RoomForUnreleased()
	}
	if fault != nil {
		c.abort(fault)
	}
	return first, fault == nil
}

// route publishes a message, and returns its acknowledgement.
func (c *conn) route(m *message.Message, id uint16) promise {
	first := m.QoS == 2 && !c.client.Unreleased(id)
	c.client.Retention = 0
	code, commit := c.client.Publish(m, id, c.peer.Version == wire.V5 && m.QoS > 0)
	if code == wire.Malformed {
		if m.QoS == 2 {
			c.client.Release(id) // no PUBREC goes out, so the identifier stays free
		}
		c.abort(&wire.Fault{Code: code, Reason: explain(code)})
		return promise{}
	}
	if commit != nil {
		c.wrote(commit, m)
	}
	reason := explain(code)
	if code == wire.NotUnderstood {
		reason = c.client.Reason()
	}
	answer := promise{Commit: commit, Kind: wire.Puback, ID: id, Code: code, Reason: reason, Dropped: c.client.Dropped()}
	if m.QoS == 2 {
		answer.Kind = wire.Pubrec
	}
	if first && !code.Failed() {
		c.unreleased.Add(1)
	}
	if c.hooked != nil && c.client.Wakes.Urgent() { // a hook may take long
		c.client.Wakes.Flush()
	}
	c.work(m, c.client.Offered)
	if h := c.hooked; h != nil && (first || m.QoS < 2) && (!code.Failed() || c.client.Retention != 0) && h.hooks.follow(m) {
		c.callHooks(func() { h.hooks.published(h.Client, m, id, c.client.Retention) })
	}
	return answer
}

func (c *conn) release(id uint16) {
	code, commit := c.client.Release(id)
	if !code.Failed() && c.unreleased.Load() > 0 { // it may be from an earlier connection
		c.unreleased.Add(-1)
	}
	c.acknowledge(promise{Commit: commit, Kind: wire.Pubcomp, ID: id, Code: code})
}

func explain(code wire.Code) string {
	switch code {
	case wire.QuotaExceeded:
		return "the broker has no room for it now; try again later"
	case wire.NotAuthorized:
		return "this client may not publish to that topic"
	case wire.Malformed:
		return "the topic or a property holds a control character; see limits.allow_control_characters"
	case wire.BadTopic:
		return "the topic has more levels than limits.topic_depth"
	default:
		return ""
	}
}

// resolve sets a topic alias, or gives the message the topic that one stands for.
func (c *conn) resolve(m *message.Message, alias uint16) *wire.Fault {
	if alias > aliasMaximum {
		return &wire.Fault{Code: wire.BadAlias, Reason: fmt.Sprintf("topic alias %d is above the maximum, %d", alias, aliasMaximum)}
	}
	if m.Topic != "" {
		if fault := c.client.Hold(int64(len(m.Topic) - len(c.aliases[alias]))); fault != nil {
			return fault
		}
		if c.aliases == nil {
			c.aliases = map[uint16]string{}
		}
		c.aliases[alias] = strings.Clone(m.Topic)
	} else if m.Topic = c.aliases[alias]; m.Topic == "" {
		return &wire.Fault{Code: wire.ProtocolError, Reason: fmt.Sprintf("topic alias %d was never set on this connection", alias)}
	}
	return nil
}

// classify gives a message of the current packet its level and its properties.
func (c *conn) classify(m *message.Message, user []packets.UserProperty) {
	for _, property := range user {
		c.properties = append(c.properties, classify.Property{Key: property.Key, Val: property.Val})
	}
	c.label(m)
}

// label is classify for User Properties that are in c.properties.
func (c *conn) label(m *message.Message) {
	known := classify.Message{Topic: m.Topic, Client: c.id, User: c.user, MaxLevel: c.maxLevel, Properties: c.properties}
	router.Label(m, known, c.current.Properties, c.engine.rules.Load().Classifier, c.engine.options.Ledger)
	clear(c.properties)
	if c.properties = c.properties[:0]; cap(c.properties) > 16 {
		c.properties = nil
	}
}
