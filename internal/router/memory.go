package router

import (
	"strings"

	"github.com/priomq/priomq/internal/auth"
	"github.com/priomq/priomq/internal/mqtt/wire"
)

// About what each takes in memory, beside its text.
const (
	sessionCost      = 2048
	subscriptionCost = 320
	filterLevelCost  = 64
	unreleasedCost   = 48
	// A session that ends with its connection may hold this much however full the
	// budget is, so that an alarm's publisher and subscriber still get in.
	smallSession = 6 << 10
	// A session that exists may always have a will of this cost.
	smallWill = 1 << 10
)

var (
	noSessionMemory = &wire.Fault{Code: wire.QuotaExceeded, Reason: "the broker is at limits.session_memory"}
	noSessionDisk   = &wire.Fault{Code: wire.QuotaExceeded, Reason: "storage.max_size leaves no room for more sessions, wills or subscriptions"}
)

func (w *Will) cost() int64 {
	if w == nil {
		return 0
	}
	return int64(w.Message.Cost())
}

func (s *Subscription) cost() int64 {
	return int64(subscriptionCost + 2*len(s.Filter) + filterLevelCost*(1+strings.Count(s.Filter, "/")))
}

// charge adds to what the session holds of limits.session_memory.
func (s *Session) charge(bytes int64) {
	s.held.Add(bytes)
	s.budget.Add(bytes)
}

// chargeHeader sets what the session is charged for itself and its will. The caller holds Router.mu.
func (s *Session) chargeHeader(cost int64) {
	s.charge(cost - s.headerCost)
	s.headerCost = cost
}

func headerCost(id, user string, grant auth.Grant, will *Will) int64 {
	return int64(sessionCost+len(id)+len(user)+grant.Cost()) + will.cost()
}

func (r *Router) fits(held, more int64, expiry uint32) bool {
	return expiry == 0 && held+more <= smallSession || r.memory.Fits(held, more)
}

// roomForHello refuses a CONNECT whose session or will does not fit. The old session may be nil.
func (r *Router) roomForHello(old *Session, hello Hello) *wire.Fault {
	more := headerCost(hello.ID, hello.User, hello.Grant, hello.Will)
	onDisk := more - sessionCost
	if old != nil {
		if more -= old.headerCost; more <= 0 || hello.Will.cost() <= smallWill {
			return nil
		}
	}
	switch stored := hello.Expiry > 0 || old != nil && old.stored != nil && !hello.CleanStart; {
	case IsOwn(hello.ID):
	case !r.fits(0, more, hello.Expiry):
		return noSessionMemory
	case stored && r.disk != nil && !r.disk.HasRoomForState(onDisk):
		return noSessionDisk
	}
	return nil
}

// roomForSubscription refuses a new subscription that does not fit.
func (r *Router) roomForSubscription(sub *Subscription) *wire.Fault {
	switch s := sub.session; {
	case IsOwn(s.id):
	case !r.fits(s.held.Load(), sub.cost(), s.expiry):
		return noSessionMemory
	case s.stored != nil && !r.disk.HasRoomForState(int64(len(sub.Filter))):
		return noSessionDisk
	}
	return nil
}

// RoomForUnreleased refuses one more unfinished QoS 2 message, if the session has many and the budget is full.
func (c *Client) RoomForUnreleased() *wire.Fault {
	s := c.session
	if len(s.unreleased)*unreleasedCost > smallSession && !c.router.memory.Fits(s.held.Load(), unreleasedCost) {
		return noSessionMemory
	}
	return nil
}

// Hold charges the session for bytes that its connection keeps until Leave, or
// refuses them. A negative number gives some back.
func (c *Client) Hold(bytes int64) *wire.Fault {
	s := c.session
	if bytes > 0 && c.held+bytes > smallSession && !c.router.memory.Fits(s.held.Load(), bytes) {
		return noSessionMemory
	}
	c.held += bytes
	s.charge(bytes)
	return nil
}
