package bridge

import (
	"bytes"
	"strings"
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/stats"
)

// removalLife is how long an outage may last for the removal of a retained message to cross after it.
const removalLife = sessionExpiry * time.Second

// catchUpRetained sends the retained messages and removals that no queue has kept, since before the outage.
func (c *connection) catchUpRetained() {
	out := routes(c.options.Out)
	for _, r := range out {
		owed := func(d message.Delivery) bool {
			return d.QoS == 0 && c.before.owes(d.Message, 0) && out.first(d.Topic) == r
		}
		if c.retains {
			c.client.SendRemovalsIf(r.Filter, owed)
		}
		c.client.SendRetainedIf(r.Filter, owed)
	}
	c.client.Wakes.Flush()
}

// reconcile tells whether to route a message from the far broker. Where both sides changed a topic's
// state during an outage, nothing tells which is newer. The site's is on its way there, so it wins here too.
func (c *connection) reconcile(m *message.Message) (wanted bool) {
	c.incoming.Lock()
	defer c.incoming.Unlock()
	if c.replay.message = m.Received; !m.Retain {
		return true
	}
	store := c.options.Router.Retained()
	store.Lock()
	local, held := store.Get(m.Topic)
	store.Unlock()
	held = held && !local.Expired(m.Received)

	out := routes(c.options.Out).first(m.Topic)
	known := out.Filter == "" && c.farState.update(m.Topic, m.Payload) || held && bytes.Equal(local.Payload, m.Payload)
	outdated := false
	if held && out.Filter != "" && c.retains && local.Sender != c.id && local.Received.Before(c.began) {
		qos, carrier := min(local.QoS, out.QoS), c.Bridge
		if c.express != nil && local.Level == 0 && !local.State {
			carrier = c.express
		}
		current := carrier.supervisor.snapshot()
		outdated = current.owes(local, qos) || carrier == c.Bridge && c.replay.streaming(m.Received) && c.before.owes(local, qos)
	}
	switch {
	case c.replay.see(m.Topic, known, m.Received):
		return false
	case outdated && c.replay.active():
		c.superseded = true
		c.options.Ledger.Drop(stats.Superseded, m.Level, c.id)
		return false
	case outdated: // it was queued there, so it is an event as well as a state
		m.Retain = false
	}
	return true
}

// displaced tells whether a message from the far broker has replaced the state that an echo carries.
// The echo is the later of the two there, so it has to become the state here again.
func (c *connection) displaced(topic string, echoed []byte) bool {
	store := c.options.Router.Retained()
	store.Lock()
	defer store.Unlock()
	local, held := store.Get(topic)
	return held && local.Sender == c.id && !bytes.Equal(local.Payload, echoed)
}

// inheritance is the backlog that a bridge finds when it opens. Until that has
// crossed, any older retained message of the site's may be in it.
type inheritance struct {
	opened time.Time // zero if there is none left
	mark   uint64
}

// settleInheritance notes that such a backlog has crossed. If far state was left out in favour of the
// site's meanwhile, it asks for that again. The caller holds incoming, and no replay is under way.
func (c *connection) settleInheritance() {
	for _, b := range c.connections() {
		waits := b.inherited.opened.IsZero()
		for level := range c.options.Ledger.Levels {
			waits = waits || !b.client.Outbox().Passed(level, b.inherited.mark)
		}
		if waits {
			continue
		}
		if b.supervisor.emptied(b.inherited.opened); b == c.Bridge {
			c.before.emptied = b.inherited.opened
		}
		if b.inherited = (inheritance{}); c.superseded {
			c.subscriptions.renew()
		}
	}
}

// removeVanished removes the retained messages that came from the far broker and are no longer there.
// It takes a replay that has ended.
func (c *connection) removeVanished(ended replay) {
	c.replays = c.replays || len(ended.seen) > 0
	// A far broker that has lost the session has lost its retained messages too, and removed none.
	if !c.resumed || len(ended.seen) > surelyWhole {
		return
	}
	vanished := map[*message.Message]bool{}
	for _, r := range ended.routes {
		// AWS IoT Core, for one, sends no retained messages for a filter with wildcards.
		if strings.ContainsAny(r.Filter, "+#") && !c.complete && !c.replays || strings.HasPrefix(r.farFilter(), "$share/") {
			continue
		}
		c.options.Router.Retained().Each(r.Filter, time.Now(), func(m *message.Message) {
			if _, there := ended.seen[m.Topic]; !there && m.Sender == c.id && m.Received.Before(c.began) {
				vanished[m] = true
			}
		})
	}
	for m := range vanished {
		c.farState.update(m.Topic, nil)
		c.inbound.accept(&message.Message{Topic: m.Topic, Sender: c.id, Level: m.Level, Received: time.Now(), Retain: true}, 0, true)
	}
	c.inbound.wake()
}
