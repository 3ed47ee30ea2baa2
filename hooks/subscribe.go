package hooks

import (
	"github.com/mochi-mqtt/server/v2/packets"

	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/router"
	"github.com/priomq/priomq/internal/transport/netpoll"
)

// The values of Retain Handling that ask for retained messages.
const (
	retainedAlways = 0
	retainedIfNew  = 1
)

// filtersPerTurn is how many filters of a SUBSCRIBE are taken before other connections go first.
const filtersPerTurn = 32

// subscribe queues the retained messages before the SUBACK leaves, or one that is
// published on seeing the SUBACK could arrive twice. The pause keeps them behind it.
func (c *conn) subscribe(pk *packets.Packet) {
	netpoll.Admit()
	denied, goesOn := c.subscribing(pk)
	if !goesOn {
		return
	}
	c.dispatcher.Pause()
	defer c.limitFilters()
	defer c.dispatcher.Resume()
	codes := make([]wire.Code, len(pk.Filters))
	for i, f := range pk.Filters {
		if i%filtersPerTurn == filtersPerTurn-1 {
			netpoll.Yield()
		}
		if denied[f.Filter] {
			codes[i] = wire.NotAuthorized
			continue
		}
		if c.bridge {
			pattern, _ := router.Pattern(f.Filter)
			f.NoLocal, f.RetainAsPublished = pattern == f.Filter, true // a shared one cannot have No Local
		}
		added, fault := c.client.Subscribe(f.Filter, router.Options{
			QoS: f.Qos, NoLocal: f.NoLocal, RetainAsPublished: f.RetainAsPublished, ID: uint32(f.Identifier),
			NoRetained: f.RetainHandling > retainedIfNew,
		})
		switch {
		case fault == nil:
			codes[i] = wire.Code(f.Qos)
			if f.RetainHandling == retainedAlways || f.RetainHandling == retainedIfNew && added {
				c.client.SendRetained(f.Filter)
			}
		case fault.Code == wire.ProtocolError || fault.Code != wire.NotAuthorized && c.peer.Version == wire.V31:
			c.abort(fault) // MQTT 3.1 has no code for a refusal
			return
		default:
			codes[i] = fault.Code
			c.logRefusal("subscription refused: " + fault.Reason)
		}
	}
	if c.hooked == nil || c.subscribed(pk, codes) {
		c.answer(wire.Suback, pk.PacketID, codes)
	}
}

func (c *conn) unsubscribe(pk *packets.Packet) {
	if c.hooked != nil && !c.unsubscribing(pk) {
		return
	}
	codes := make([]wire.Code, len(pk.Filters))
	for i, f := range pk.Filters {
		codes[i] = c.client.Unsubscribe(f.Filter)
	}
	if c.hooked == nil || c.unsubscribed(pk) {
		c.answer(wire.Unsuback, pk.PacketID, codes)
	}
	c.limitFilters()
}

// answer hands a SUBACK or UNSUBACK over ahead of the retained messages, at once unless it waits for the disk.
func (c *conn) answer(kind byte, id uint16, codes []wire.Code) {
	if c.hooked != nil {
		codes = fitCodes(codes, c.hooked.filters)
	}
	packet := c.peer.Results(kind, id, codes)
	if !c.peer.Accepts(len(packet)) {
		c.abort(&wire.Fault{Code: wire.TooLarge, Reason: "the answer would exceed the client's own Maximum Packet Size; send fewer filters at once"})
		return
	}
	if commit := c.client.Sync(); commit.Done() && c.answers.filters.Load() == 0 {
		c.replies = append(c.replies, packet...)
	} else {
		c.promiseResults(commit, packet, len(codes))
	}
	c.flush()
}
