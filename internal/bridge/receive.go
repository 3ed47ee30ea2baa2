package bridge

import (
	"errors"
	"fmt"
	"time"

	"github.com/eclipse/paho.golang/packets"

	"github.com/priomq/priomq/classify"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/router"
	"github.com/priomq/priomq/internal/stats"
	"github.com/priomq/priomq/internal/transport"
)

var errClosed = errors.New("the far broker closed the connection")

// receive acts on the far broker's packets until one cannot be read.
func (c *connection) receive() error {
	for {
		packet, header, err := c.readPacket()
		if transport.IsHangUp(err) {
			return errClosed
		} else if err != nil {
			return err
		}
		if err := c.handle(packet, header); err != nil {
			return err
		}
		if c.intake.Release(); !wire.HasPacket(c.reader) {
			c.lastPacket.Store(c.link.LastRead().UnixNano())
			c.dispatcher.Wake()
			c.inbound.flush()
			c.inbound.yield()
		}
	}
}

func (c *connection) handle(packet []byte, header int) error {
	switch kind, body := packet[0]>>4, packet[header:]; kind {
	case wire.Publish:
		return c.published(packet, header)
	case wire.Puback, wire.Pubrec, wire.Pubrel, wire.Pubcomp:
		return c.acknowledged(packet, header)
	case wire.Suback:
		return c.subscribed(packet)
	case wire.Pingresp:
		c.supervisor.pong(time.Now())
		return nil
	case wire.Disconnect:
		if len(body) == 0 {
			return refusal{}
		}
		if disconnect, err := decode[*packets.Disconnect](packet); err == nil {
			return newRefusal(body[0], disconnect.Properties)
		}
		return newRefusal(body[0], nil)
	default:
		return fmt.Errorf("the far broker sent a packet of type %d, which has no place here", kind)
	}
}

// acknowledged takes any reason code, as brokers send some that the standard does not list.
func (c *connection) acknowledged(packet []byte, header int) error {
	kind := packet[0] >> 4
	ack, ok := wire.ReadAck(kind, packet[header:])
	if !ok {
		return errors.New("the far broker sent an acknowledgement with no packet identifier")
	}
	if kind == wire.Pubrel {
		c.inbound.release(ack.ID)
		return nil
	}
	switch {
	case ack.Code == wire.PacketIDInUse && kind == wire.Pubrec: // so some brokers answer a second copy
		ack.Code = wire.Success
	case ack.Code == wire.PacketIDInUse && kind == wire.Puback: // by an exchange that this side has forgotten
		c.dispatcher.Reply(c.peer.AppendAck(nil, wire.Pubrel, ack.ID, wire.Success, ""))
	}
	now, said := time.Now(), refusal{code: ack.Code}
	var o orders
	if kind != wire.Pubcomp {
		if ack.Code.Failed() {
			said = newRefusal(byte(ack.Code), ackProperties(packet))
		}
		o = c.supervisor.answer(ack.ID, said, now)
	}
	if o.setAside != 0 {
		c.screen.SetAside(o.setAside, true, now)
	} else {
		c.dispatcher.Acked([]wire.Ack{ack}, now)
	}
	if len(o.restore) > 0 {
		c.screen.Restore(o.restore)
	}
	for _, id := range o.reject {
		c.screen.Reject(id, now)
	}
	c.logRefusal(o)
	return nil
}

// ackProperties returns those of a PUBACK or a PUBREC, or nil.
func ackProperties(packet []byte) *packets.Properties {
	if packet[0]>>4 == wire.Puback {
		if ack, err := decode[*packets.Puback](packet); err == nil {
			return ack.Properties
		}
	} else if ack, err := decode[*packets.Pubrec](packet); err == nil {
		return ack.Properties
	}
	return nil
}

func (c *connection) logRefusal(o orders) {
	lines := &c.dropLines
	switch o.fate {
	case "", fateKept: // what stays kept becomes the bridge's problem
		return
	case fateRetried:
		lines = &c.retryLines
	}
	if lines.Allow() {
		c.log.Warn().Str("topic", o.subject.topic).Msg("a message is refused, and is " + o.fate + ": " + o.said.Error())
	}
}

func (c *connection) subscribed(packet []byte) error {
	suback, err := decode[*packets.Suback](packet)
	if err != nil {
		return err
	}
	now := time.Now()
	c.incoming.Lock()
	granted, news := c.subscriptions.suback(suback.PacketID, suback.Reasons, newRefusal(0, suback.Properties).reason, now)
	c.replay.begin(granted, now)
	next, err := c.nextSubscribe(now)
	c.incoming.Unlock()
	c.logAll(news)
	c.dispatcher.Reply(next)
	return err
}

func (c *connection) published(packet []byte, header int) error {
	publish, err := decode[*packets.Publish](packet)
	if err != nil {
		return err
	}
	m := &message.Message{Payload: publish.Payload, Received: time.Now(), QoS: publish.QoS, Retain: publish.Retain}
	checked, fault := wire.Check(packet, header, wire.V5)
	if fault != nil && (m.QoS > 2 || m.QoS > 0 && publish.PacketID == 0) {
		return fmt.Errorf("the far broker sent a faulty PUBLISH: %w", fault)
	} else if fault != nil { // a laxer broker has passed it on, and would send it on every connection
		if c.faultLines.Allow() {
			c.log.Warn().Str("topic", publish.Topic).Msg("a faulty message from the far broker is dropped: " + fault.Error())
		}
		c.options.Ledger.Drop(stats.Rejected, c.options.Classifier().Default(), c.id)
		c.inbound.accept(m, publish.PacketID, false)
		return nil
	}
	name, routed := routes(c.options.In).local(publish.Topic)
	if c.isEcho(publish.Topic, publish.Payload, m.Received) && (!m.Retain || !c.displaced(name, m.Payload)) {
		c.inbound.accept(m, publish.PacketID, false)
		return nil
	}
	known := classify.Message{Topic: name, Client: c.id, User: c.id}
	for _, property := range publish.Properties.User {
		known.Properties = append(known.Properties, classify.Property{Key: property.Key, Val: property.Value})
	}
	router.Label(m, known, checked.Properties, c.options.Classifier(), c.options.Ledger)
	if !routed { // from a subscription that the far broker kept after its route was removed
		c.options.Ledger.Drop(stats.Denied, m.Level, c.id)
	}
	c.inbound.accept(m, publish.PacketID, routed && c.reconcile(m))
	return nil
}
