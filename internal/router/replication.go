package router

import (
	"slices"

	"github.com/priomq/priomq/control"
	"github.com/priomq/priomq/internal/auth"
	"github.com/priomq/priomq/internal/group"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/stats"
	"github.com/priomq/priomq/internal/store"
)

// Log stores QoS 1 and 2 messages for the sessions that a Keeper holds, and delivers them
// to those sessions itself. None of its methods waits.
type Log interface {
	group.Log
	// Wants tells whether such a session may subscribe to a message.
	Wants(m *message.Message) bool
	// HasRoom tells whether the publisher of a lossless message need not wait.
	HasRoom(m *message.Message) bool
	// Crowded tells whether publishers have run far ahead of it.
	Crowded() bool
	Append(Entry) *store.Commit
	// Enrol makes a clean session known that has connected without it, so that it can be reserved. It returns Hello.Left.
	Enrol(*Client, Hello) (left func(expiry uint32, withWill bool))
}

// Entry is a message for the Log, with what the router has done about it.
type Entry struct {
	Message             *message.Message
	From                Keeper // of the publisher's session, or nil
	PacketID            uint16
	Answerable, Awaited bool
	Offered, Accepted   int
	Local               *store.Commit
	Jobs                []group.Job
	OnlyJobs            bool // the Log has served the other subscriptions
}

// Keeper holds a persistent session outside the router, which has it only while it is connected.
type Keeper interface {
	group.Keeper
	// JudgeBy precedes Open, and names who tells whether the session meets a message's conditions.
	JudgeBy(meets func(*group.Only) bool)
	// Open gives a new outbox its journal, and returns the rest of the session.
	Open(*control.Outbox) (subscriptions []store.Subscription, unreleased []uint16)
	Subscribe(sub store.Subscription, added bool) *wire.Fault
	Unsubscribe(filter string)
	// Subscribed returns the commit of the subscriptions so far.
	Subscribed() *store.Commit
	// Receive records the identifier of a QoS 2 message that makes no Entry.
	Receive(id uint16) *store.Commit
	Release(id uint16) *store.Commit
}

// LoggedQoS stands for the QoS of what the Log delivers, so that the router does not.
const LoggedQoS = 3

// Replicate must precede all clients.
func (r *Router) Replicate(log Log) {
	r.log = log
	r.groups.Replicate(log)
}

// Replicated tells whether there is a Log.
func (r *Router) Replicated() bool { return r.log != nil }

// SkipLog is for a publisher whose messages have been offered to the Log already.
func (p *Publisher) SkipLog() { p.skipsLog = true }

// LogOnlyJobs is for a publisher whose messages the Log has delivered already, but not to groups.
func (p *Publisher) LogOnlyJobs() { p.onlyJobs = true }

// keep gives a new session what its keeper holds. The caller holds Router.mu.
func (r *Router) keep(s *Session, keeper Keeper) {
	r.groups.Keep(s.worker, keeper)
	keeper.JudgeBy(s.meets)
	subscriptions, unreleased := keeper.Open(s.queue.Outbox)
	s.keeper = keeper
	s.queue.Restrict(func(topic string) bool { return s.access.Load().MayRead(topic) })
	r.reviveExchanges(s, subscriptions, unreleased)
}

// enrol precedes a shared subscription.
func (c *Client) enrol() {
	if r, s := c.router, c.session; r.log != nil && c.onLeave == nil {
		r.mu.Lock()
		hello := Hello{ID: s.id, User: s.user, Grant: s.grant, Kick: c.kick}
		r.mu.Unlock()
		c.onLeave = r.log.Enrol(c, hello)
	}
}

// logged tells whether the Log delivers a message to a subscription.
func (p *Publisher) logged(sub *Subscription, m *message.Message) bool {
	return sub.session.keeper != nil && min(max(m.QoS, p.PublishedQoS), sub.QoS) > 0
}

// routeLogged is Route for a broker that has a Log.
func (p *Publisher) routeLogged(m *message.Message, answerable bool) wire.Code {
	log := p.router.log
	shares, keyed := log.Groups(m), p.Jobs.Keyed() && p.router.matchesGroup(m)
	needed := !p.onlyJobs && (m.Retain || m.QoS == 2 && p.keeper != nil || log.Wants(m))
	if !needed && !keyed && len(shares) == 0 {
		return p.routeHere(m, answerable)
	}
	var code wire.Code
	p.Jobs.BeginLogged()
	switch p.Offered, p.Accepted = 0, 0; {
	case log.Available() || p == &p.router.own || p.onlyJobs:
		if code = p.routeHere(m, answerable); code.Failed() && p.Offered == 0 {
			needed, shares = false, nil // the retained store has no room
		}
	case m.QoS == 1: // its publisher will be refused and may send it again, which only QoS 1 allows for
		live := *m
		live.Retain = false
		code = p.routeHere(&live, false)
	default:
		needed, shares = true, nil
	}
	jobs := p.Jobs.EndLogged(m, shares)
	needed = needed || keyed && (p.Offered > 0 || !log.Available())
	if !needed && !slices.ContainsFunc(jobs, func(j group.Job) bool { return j.Member != "" }) {
		return code
	}
	p.entry = &Entry{
		Message: m, From: p.keeper, Answerable: answerable, Awaited: p.Awaited, Offered: p.Offered, Accepted: p.Accepted,
		Jobs: jobs, OnlyJobs: p.onlyJobs,
	}
	return wire.Success
}

func (r *Router) matchesGroup(m *message.Message) (yes bool) {
	r.index.each(m.Topic, func(sub *Subscription) {
		_, shared := sub.to.(groupRecipient)
		yes = yes || shared
	})
	return yes
}

// commit ends the message in hand, on this broker's disk and in the Log.
func (p *Publisher) commit(id uint16) *store.Commit {
	commit, entry := p.Commit(), p.entry
	if entry == nil {
		return commit
	}
	p.entry, entry.PacketID, entry.Local = nil, id, commit
	return p.router.log.Append(*entry)
}

// Retain keeps a retained message without delivering it, unless the publisher's stage knows of a newer one.
func (p *Publisher) Retain(m *message.Message) {
	defer p.router.retained.LockTopic(m.Topic)()
	p.router.retained.Lock()
	defer p.router.retained.Unlock()
	if p.Stage.Retains(m) && p.roomToRetain(m) {
		p.retain(m)
		p.Commit()
	}
}

// HeaderOf returns what is to be stored of a CONNECT. Its will is left out if the client may not publish it.
func (r *Router) HeaderOf(hello Hello) store.Header {
	header := store.Header{ID: hello.ID, User: hello.User, Grant: string(hello.Grant), Expiry: r.Expiry(hello.ID, hello.Expiry)}
	switch will := hello.Will; {
	case will == nil:
	case r.Policy().AccessOf(&header).MayWrite(will.Message.Topic):
		header.Will, header.WillDelay = &will.Message, will.Delay
	default:
		r.ledger.Drop(stats.Denied, will.Message.Level, hello.ID)
	}
	return header
}

// AccessOf returns what a session that the router does not hold may do, as far as its rules and its grant go.
func (p *Policy) AccessOf(h *store.Header) *auth.Access {
	return p.access(h.ID, h.User, auth.Grant(h.Grant))
}

// MayResume tells whether a login may go on with such a session.
func (p *Policy) MayResume(login, session *store.Header) bool {
	return !p.Owned || p.sameOwner(login, session)
}

func (p *Policy) sameOwner(login, session *store.Header) bool {
	return login.User == session.User && p.Realms.SameOwner(login.User, auth.Grant(session.Grant), auth.Grant(login.Grant))
}
