package router

import (
	"cmp"
	"strings"
	"time"

	"github.com/priomq/priomq/control"
	"github.com/priomq/priomq/internal/group"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/topic"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/stats"
	"github.com/priomq/priomq/internal/store"
	"github.com/priomq/priomq/internal/store/enqueue"
)

// Client is a connection's hold on its session. One goroutine uses it.
type Client struct {
	Publisher
	session  *Session
	remote   string
	listener int // as in Hello
	kick     func(*wire.Fault)
	onLeave  func(expiry uint32, withWill bool) // or nil
	left     chan struct{}
	reason   string
	held     int64 // see Hold
	dropped  int
	// subscriber, unless nil, has the subscriptions, and diverts its top level to this session.
	subscriber *Session

	reservesAhead bool          // see Reserving
	reservations  []reservation // by level; nil until there is one

	// SetWill keeps a will here if onLeave has the session's.
	willRevised bool
	revisedWill *message.Message
}

// Outbox returns the session's outbox.
func (c *Client) Outbox() *control.Outbox { return c.session.Outbox() }

// Queue returns that outbox with its disk.
func (c *Client) Queue() enqueue.Queue { return c.session.queue }

// Publish routes a message. It returns the code to acknowledge it with, which holds
// only if the commit succeeds. The packet identifier matters at QoS 2, where a
// repeat is not routed again. Answerable tells that the sender will learn the code.
func (c *Client) Publish(m *message.Message, id uint16, answerable bool) (wire.Code, *store.Commit) {
	s := c.session
	if c.dropped = 0; m.QoS == 2 && c.Unreleased(id) {
		return wire.Success, s.unreleased[id]
	}
	if m.Lossless && answerable && c.MustWait(m, id) {
		return wire.QuotaExceeded, nil
	}
	if m.Lossless && !c.Awaited { // other nodes must not overfill a session for it
		plain := *m
		m, plain.Lossless = &plain, false
	}
	c.router.ledger.Levels[m.Level].Received.Add(1)
	code := c.router.Vet(m)
	if !s.access.Load().MayWrite(m.Topic) {
		code = wire.NotAuthorized
	}
	switch {
	case code == wire.BadTopic:
		c.router.ledger.Drop(stats.TooDeep, m.Level, s.id)
	case code == wire.Malformed:
		c.router.ledger.Drop(stats.Controls, m.Level, s.id)
	case code.Failed():
		c.router.ledger.Drop(stats.Denied, m.Level, s.id)
	case m.Topic[0] == '$' && strings.HasPrefix(m.Topic, reportPrefix):
		code = c.takeReport(m)
	default:
		if err := c.steer(m); err != nil {
			code = c.malformed(m, err)
		} else {
			code = c.Route(m, answerable)
			c.dropped = c.Offered - c.Accepted
			if c.Jobs.PathEnded() && code == wire.Success {
				code = wire.NoSubscribers
			}
		}
	}
	if code == wire.QuotaExceeded && !answerable && c.Begun() && m.QoS > 0 && c.router.disk.ShortOfDisk(m) {
		c.finish(m.Level, false, id)
		return code, store.Refused // as with a full disk, it must not be acknowledged
	}
	return code, c.finish(m.Level, m.QoS == 2 && (!code.Failed() || !answerable), id)
}

// Dropped returns how many sessions refused the last message, if Publish returned wire.Success.
func (c *Client) Dropped() int { return c.dropped }

// Receive is Publish for a delivery that another broker has judged, and whose routing
// is the caller's. It fails only with its commit.
func (c *Client) Receive(d message.Delivery, id uint16, route func()) *store.Commit {
	if d.QoS == 2 && c.Unreleased(id) {
		return c.session.unreleased[id]
	}
	c.router.ledger.Levels[d.Level].Received.Add(1)
	d.Scan()
	_ = c.Jobs.Steer(d.Message)
	route()
	return c.finish(d.Level, d.QoS == 2, id)
}

// finish ends the routing of a message, and notes its identifier if a PUBREL is to follow.
func (c *Client) finish(level int, awaitsRelease bool, id uint16) *store.Commit {
	s, logged := c.session, c.entry != nil
	// While the disk fails, a message that needed it for nothing else still gets through.
	if awaitsRelease && !logged && s.stored != nil && (c.Begun() || s.queue.Disk.Healthy()) && c.Begin(s.queue.Disk) {
		s.stored.Receive(id)
	}
	release := c.Jobs.BeginRelease()
	commit := c.awaitRelease(release, level, c.commit(id))
	c.Awaited = false
	if awaitsRelease {
		if logged && s.stored != nil {
			commit = s.receiveAfter(commit, id)
		} else if !logged && s.keeper != nil {
			commit = s.keeper.Receive(id)
		}
		s.receive(id, commit)
	}
	c.Jobs.Finish()
	return commit
}

// Unreleased tells whether an inbound QoS 2 message with this identifier awaits its PUBREL.
func (c *Client) Unreleased(id uint16) bool {
	commit, waits := c.session.unreleased[id]
	return waits && !commit.Failed()
}

// Release ends an inbound QoS 2 exchange. It returns the code for PUBCOMP, and the
// commit to wait for before the client may use the identifier again.
func (c *Client) Release(id uint16) (wire.Code, *store.Commit) {
	s, code := c.session, wire.Success
	if !c.Unreleased(id) {
		code = wire.UnknownPacketID
	}
	switch s.release(id); {
	case s.stored != nil:
		return code, c.router.disk.Latest()
	case s.keeper != nil:
		return code, s.keeper.Release(id)
	default:
		return code, nil
	}
}

// Withholder returns the session's store.Session.AfterRelease, which any goroutine may call, or nil if it is not stored.
func (c *Client) Withholder() func(id uint16, answer func()) bool {
	if c.session.stored == nil {
		return nil
	}
	return c.session.stored.AfterRelease
}

// Sync waits until the session's subscriptions hold for all publishers, and returns the commit that stores them, or nil.
func (c *Client) Sync() (commit *store.Commit) {
	c.Wakes.Flush()
	if c.session.stored != nil {
		commit = c.router.disk.Latest()
	} else if c.keeper != nil {
		commit = c.keeper.Subscribed()
	}
	if c.router.extension != nil {
		c.router.extension.Sync()
	}
	return commit
}

// Subscribe adds or replaces a subscription, and tells whether it is new.
func (c *Client) Subscribe(filter string, options Options) (added bool, refusal *wire.Fault) {
	s, r := c.session, c.router
	old := s.subscriptions[filter]
	sub, refusal := newSubscription(s, strings.Clone(filter), options)
	switch {
	case refusal != nil:
		return false, refusal
	case sub.Session() == nil: // redirected
	case !r.limits.AllowControls && wire.HasControls(filter):
		return false, &wire.Fault{Code: wire.BadFilter, Reason: "the filter holds a control character; see limits.allow_control_characters"}
	case r.tooDeep(sub.pattern):
		return false, &wire.Fault{Code: wire.BadFilter, Reason: "the filter has more levels than limits.topic_depth"}
	case old == nil && len(s.subscriptions) >= r.limits.Subscriptions:
		return false, &wire.Fault{Code: wire.QuotaExceeded, Reason: "the session is at limits.subscriptions"}
	case old == nil:
		if refusal := r.roomForSubscription(sub); refusal != nil {
			return false, refusal
		}
	}
	if s.keeper != nil {
		if refusal := s.keeper.Subscribe(sub.stored(), old == nil); refusal != nil {
			return false, refusal
		}
	}
	if sub.shared() && sub.Session() != nil {
		c.enrol()
	}
	if sub.Since = time.Now(); old != nil {
		sub.Since = old.Since
	}
	r.subscribe(sub)
	sub.save()
	return old == nil, nil
}

// SendRetained queues the retained messages that one of the session's subscriptions matches.
func (c *Client) SendRetained(filter string) {
	c.SendRetainedIf(filter, func(message.Delivery) bool { return true })
}

// SendRetainedIf is SendRetained for the messages that pass a test.
func (c *Client) SendRetainedIf(filter string, wanted func(message.Delivery) bool) {
	c.sendStored(c.router.retained.Each, filter, wanted)
}

// SendRemovalsIf is SendRetainedIf for the removals that the retained store remembers.
func (c *Client) SendRemovalsIf(filter string, wanted func(message.Delivery) bool) {
	c.sendStored(c.router.retained.EachRemoval, filter, wanted)
}

func (c *Client) sendStored(each func(string, time.Time, func(*message.Message)), filter string, wanted func(message.Delivery) bool) {
	subscriber := cmp.Or(c.subscriber, c.session)
	sub, now := subscriber.subscriptions[filter], time.Now()
	if sub.shared() {
		return
	}
	each(sub.pattern, now, func(m *message.Message) {
		if d := sub.Delivery(m); sub.Wants(m) && subscriber.target(m) == c.session && wanted(d) && c.router.groups.OnTier(m) &&
			subscriber.meets(group.OnlyOf(m)) {
			d.Retain = true
			c.replay(subscriber, d, now)
		}
	})
}

// Unsubscribe removes a subscription, and returns the code for UNSUBACK.
func (c *Client) Unsubscribe(filter string) wire.Code {
	sub := c.session.subscriptions[filter]
	switch {
	case sub != nil:
		if c.router.dropSubscription(sub); sub.shared() {
			c.Jobs.Unsubscribed(sub.Membership)
		}
		return wire.Success
	case !topic.ValidFilter(filter):
		return wire.BadFilter
	default:
		return wire.NoSubscription
	}
}

// TakenOver ends a connection whose client id another has taken.
var TakenOver = &wire.Fault{Code: wire.TakenOver, Reason: "another connection took this client id"}

// TakeOver tells the connection to end, from any goroutine. The channel is closed when it has left its session.
func (c *Client) TakeOver() (left <-chan struct{}) {
	c.kick(TakenOver)
	return c.left
}

// Leave ends the connection's hold, after its dispatcher has stopped. The session
// then lasts for expiry seconds.
func (c *Client) Leave(expiry uint32, withWill bool) {
	r, s := c.router, c.session
	if c.Wakes.Flush(); c.onLeave != nil {
		defer c.onLeave(expiry, withWill)
		expiry = 0
	}
	r.mu.Lock()
	defer r.unlock()
	defer close(c.left)
	s.charge(-c.held)
	r.count(s, -1)
	r.dropLease(s.leaseTerm())
	s.client, s.expiry, s.left = nil, r.Expiry(s.id, expiry), time.Now()
	if !withWill {
		s.will = nil
	}
	s.save()
	s.worker.SetConnected(false)
	r.own.Jobs.Disconnected(s.worker)
	r.age(s)
}
