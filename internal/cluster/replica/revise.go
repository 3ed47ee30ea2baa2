package replica

import (
	"github.com/priomq/priomq/internal/cluster/replica/machine"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/router"
	"github.com/priomq/priomq/internal/store"
)

// The machine reads no config, so what a config says of stored sessions goes into the log ahead of their wills and ends.

// reviser revises all sessions when the node has started, and after each reload. The node that does so last has its way.
type reviser struct {
	*Replica
	policy *router.Policy // that it has last applied
}

func (v *reviser) tick() {
	policy := v.router.Policy()
	if policy == v.policy || !v.Joined() || !v.imported() {
		return
	}
	v.policy = policy
	for _, id := range v.machine().IDs() {
		header, holder := v.machine().Header(id)
		revise := &machine.Revise{Epoch: holder.Epoch}
		if expiry := v.router.Expiry(id, header.Expiry); expiry < header.Expiry {
			revise.Expiry = expiry
		}
		if header.Will != nil {
			will, allowed := policy.JudgeWill(&header, policy.AccessOf(&header))
			if revise.WillDenied = !allowed; will != header.Will {
				revise.Will = will
			}
		}
		if revise.Expiry != 0 || revise.Will != nil || header.Will != nil && revise.WillDenied != holder.WillDenied {
			v.propose(revision(revise))
		}
	}
}

func revision(revise *machine.Revise) proposal {
	p := proposal{command: revise}
	if revise.Will != nil {
		p.bytes = revise.Will.Cost()
	}
	return p
}

// lastWill returns the will with which a connection ends, or nil, and whether it may be sent.
func (c *connection) lastWill() (will *message.Message, allowed bool) {
	header := c.header
	if c.client != nil {
		header.Will = c.client.RevisedWill(header.Will)
	}
	if header.Will == nil {
		return nil, false
	}
	policy := c.replica.router.Policy()
	will, allowed = policy.JudgeWill(&header, policy.AccessOf(&header))
	return will, allowed && (c.client == nil || c.client.MayPublish(will.Topic))
}

// report tells the hooks of what a command has done, and counts the wills that it has held back.
func (e *effects) report(command machine.Command, outcome *machine.Outcome) {
	for _, will := range outcome.Denied {
		e.router.DenyWill(will)
	}
	observer := e.router.Observer()
	if observer == nil {
		return
	}
	for _, header := range outcome.Expired {
		observer.SessionEnded(header.ID, header.User, true)
	}
	if publish, ok := command.(*machine.Publish); ok {
		for _, drop := range outcome.Drops {
			observer.Dropped(drop.Client, machine.DeliveryOf(publish.Message, store.Subscription{QoS: 2}), drop.Reason)
		}
	}
}
