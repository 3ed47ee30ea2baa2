// Package router keeps one broker's sessions, their subscriptions and their wills, and
// fans each message out to the recipients that want it.
//
// Locks nest in this order: Router.mu, a retained topic, the retained store, and then as in package group.
package router

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/priomq/priomq/control"
	"github.com/priomq/priomq/internal/auth"
	"github.com/priomq/priomq/internal/group"
	"github.com/priomq/priomq/internal/memory"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/retained"
	"github.com/priomq/priomq/internal/stats"
	"github.com/priomq/priomq/internal/store"
)

// Limits bound what clients can make the router hold.
type Limits struct {
	Connections     int
	OfflineSessions int
	Subscriptions   int // for each session
	TopicDepth      int
	SessionMemory   int64         // bytes; 0 is no bound
	AllowControls   bool          // in topics, filters and properties
	Retained        int64         // bytes
	Reservation     time.Duration // how long a worker stays reserved for a key that is not used
	SessionExpiry   time.Duration // the longest that a client's session outlives its connection, unless 0
}

// Router is the state that all connections share.
type Router struct {
	limits    Limits
	pool      *control.Pool
	ledger    *stats.Ledger
	memory    *memory.Budget // of sessions, wills, subscriptions and topic aliases
	index     index
	states    stateTable
	retained  *retained.Store
	groups    *group.Table
	disk      *store.Store           // nil without storage
	extension Extension              // or nil
	log       Log                    // or nil
	policy    atomic.Pointer[Policy] // replaced under mu, and read without it
	observer  atomic.Pointer[Observer]

	mu         sync.Mutex
	sessions   map[string]*Session
	online     int
	mostOnline int
	held       int       // own sessions that are open, which are neither online nor offline
	own        Publisher // for wills and the broker's own messages
	lease      lease
	heldWills  map[string]heldWill // by client id; nil unless HoldWills was called
	closed     bool
}

// New returns a router with no sessions.
func New(limits Limits, pool *control.Pool, ledger *stats.Ledger) *Router {
	r := &Router{limits: limits, pool: pool, ledger: ledger, sessions: map[string]*Session{}}
	r.retained, r.index.groups = retained.New(limits.Retained), map[*group.Group]*Subscription{}
	r.groups = group.NewTable(group.Options{
		Reservation: limits.Reservation, Pool: pool, Ledger: ledger, ReadLock: r.index.wide.RLocker,
	})
	r.memory = memory.NewBudget(limits.SessionMemory)
	r.policy.Store(new(Policy))
	r.own.init(r)
	r.own.Jobs = r.groups.NewBalancer(&r.own.Batch, r.index.wide.RLocker()) // it closes whole backlogs
	return r
}

// unlock sends what was published under mu.
func (r *Router) unlock() {
	r.own.Wakes.Flush()
	r.mu.Unlock()
}

// Hello is what a CONNECT asks for.
type Hello struct {
	ID, User   string
	Grant      auth.Grant
	Remote     string
	Listener   int // counted from 1, or 0 for none
	CleanStart bool
	Expiry     uint32 // seconds that the session outlives the connection, or Forever
	Will       *Will
	Unique     bool // the broker has made up the id
	// Keeper, unless nil, holds the session, which to the router is new and ends with its connection.
	Keeper Keeper
	// Left, unless nil, takes over the session's expiry. It is called once the router has ended the session.
	Left func(expiry uint32, withWill bool)
	// Granted, unless nil, is called under the table's lock as the connection gets its session.
	Granted func(*Session)
	// Abandoned, unless nil, tells whether the client has closed the connection with nothing sent
	// after its CONNECT. Only the goroutine that connects may call it.
	Abandoned func() bool
	// Kick must end the connection soon, so that Client.Leave is called, and must not block.
	Kick func(*wire.Fault)
}

// Forever is the session expiry of a session that never expires.
const Forever = 1<<32 - 1

// Expiry returns the session expiry that a client id gets when it asks for one.
func (r *Router) Expiry(id string, asked uint32) uint32 {
	limit := r.limits.SessionExpiry
	if limit == 0 || limit >= seconds(asked) || IsOwn(id) {
		return asked
	}
	return uint32((limit + time.Second - 1) / time.Second)
}

// Connect gives a connection its session, and tells whether that was resumed. A
// connection that holds the session is ended first, so a session never has two.
// What this changes on disk is safe when it returns.
func (r *Router) Connect(hello Hello) (c *Client, resumed bool, refusal *wire.Fault) {
	if !r.MayTake(hello.ID, hello.User, hello.Grant) {
		return nil, false, NotEntitled
	}
	stored := false
	defer func() {
		if stored {
			_ = r.disk.Latest().Wait() // a failing disk is tried again; the session lives in memory meanwhile
		}
	}()
	r.mu.Lock()
	defer r.unlock()
	r.releaseWill(hello.ID)
	s := r.takeOver(hello.ID)
	if refusal := r.roomForHello(s, hello); refusal != nil {
		return nil, false, refusal
	}
	switch {
	case IsOwn(hello.ID):
	case r.Policy().Realms.Outdated(hello.Listener, hello.Grant):
		return nil, false, &wire.Fault{Code: wire.Busy, Reason: "the access rules have changed during the login; try again"}
	case r.online >= r.limits.Connections:
		return nil, false, &wire.Fault{Code: wire.Busy, Reason: "the broker is at limits.connections"}
	case s == nil && hello.Expiry > 0 && r.offline() >= r.limits.OfflineSessions:
		return nil, false, &wire.Fault{Code: wire.QuotaExceeded, Reason: "the broker is at limits.offline_sessions; connect without a lasting session"}
	case s != nil && (hello.CleanStart || !Table{r}.Allows(s, hello.User, hello.Grant)):
		stored = s.stored != nil
		r.end(s)
		s = nil
	}
	if resumed = s != nil; !resumed {
		s = r.newSession(hello.ID, hello.User, hello.Grant, hello.Expiry)
	} else {
		r.logIn(s, hello.User, hello.Grant)
	}
	if hello.Keeper != nil {
		r.keep(s, hello.Keeper)
	}
	s.will = hello.Will.givenAt(time.Now()) // first, so that it is no later than a Directory's stamp
	if hello.Granted != nil {
		hello.Granted(s)
	}
	s.stopTimer()
	s.expiry = r.Expiry(s.id, hello.Expiry)
	s.client = &Client{session: s, remote: hello.Remote, listener: hello.Listener, kick: hello.Kick, left: make(chan struct{}), onLeave: hello.Left}
	s.client.init(r)
	s.client.keeper = s.keeper
	s.worker.SetConnected(true)
	s.save()
	r.keepWill(s)
	stored = stored || s.stored != nil
	r.holdLease(s.leaseTerm())
	r.count(s, +1)
	r.mostOnline = max(r.mostOnline, r.online)
	return s.client, resumed, nil
}

// takeOver returns the session with an id, if there is one, once it has no connection.
func (r *Router) takeOver(id string) *Session {
	for {
		s := r.sessions[id]
		if s == nil || s.client == nil {
			return s
		}
		Table{r}.Evict(s)
	}
}

// count notes that a session has gained or lost its connection.
func (r *Router) count(s *Session, change int) {
	if s.online.Store(change > 0); IsOwn(s.id) {
		r.held += change
	} else {
		r.online += change
	}
}

func (r *Router) offline() int { return len(r.sessions) - r.online - r.held }

// Announce publishes a message of the broker's own.
func (r *Router) Announce(m *message.Message) {
	r.mu.Lock()
	defer r.unlock()
	r.own.Announce(m)
}

// Crowded tells whether publishers have run far ahead of the disk.
func (r *Router) Crowded() bool {
	return r.disk != nil && r.disk.Crowded() || r.log != nil && r.log.Crowded()
}

// Close stops the timers of the sessions, all of whose clients must have left.
func (r *Router) Close() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.closed = true
	r.groups.Close()
	for _, s := range r.sessions {
		s.stopTimer()
	}
}

func seconds(n uint32) time.Duration { return time.Duration(n) * time.Second }
