package router

import (
	"crypto/rand"
	"strings"
	"sync/atomic"
	"time"

	"github.com/priomq/priomq/control"
	"github.com/priomq/priomq/internal/auth"
	"github.com/priomq/priomq/internal/group"
	"github.com/priomq/priomq/internal/memory"
	"github.com/priomq/priomq/internal/store"
	"github.com/priomq/priomq/internal/store/enqueue"
)

// Session is what the broker knows of one client id.
type Session struct {
	// Tag is the Directory's, for what it knows of the session.
	Tag atomic.Value

	id     string
	queue  enqueue.Queue
	stored *store.Session // nil unless it is kept on disk
	keeper Keeper         // or nil
	access atomic.Pointer[auth.Access]
	online atomic.Bool // it has a client; for those who do not hold Router.mu
	// diverted, unless nil, queues the top level in its place.
	diverted atomic.Pointer[Session]

	budget     *memory.Budget
	held       atomic.Int64 // of the budget
	headerCost int64        // the part of that for itself and its will; guarded by Router.mu

	// Owned by the connection while there is one, and else guarded by Router.mu.
	recipient     Recipient // itself, unless it is redirected
	worker        *group.Worker
	subscriptions map[string]*Subscription // changes under the index's lock
	unreleased    map[uint16]*store.Commit // inbound QoS 2 messages that await PUBREL, and what stored them

	// Guarded by Router.mu.
	client     *Client // nil while it is offline
	user       string
	grant      auth.Grant // of its last login, which holds while it is offline too
	expiry     uint32
	ending     bool // it ends with its connection, whatever its expiry
	will       *Will
	storedWill *store.Session // see keepWill
	annotation string         // as restored; see Annotate
	left       time.Time
	timer      *time.Timer // for the will or the expiry, whichever is next
}

// ID returns the client id.
func (s *Session) ID() string { return s.id }

// Outbox returns what waits for the session.
func (s *Session) Outbox() *control.Outbox { return s.queue.Outbox }

// Worker returns the session as its groups see it.
func (s *Session) Worker() *group.Worker { return s.worker }

// Client returns the connection, or nil, and the last one's user and end. The table must be locked.
func (s *Session) Client() (c *Client, user string, left time.Time) { return s.client, s.user, s.left }

// Grant returns that of the last login. The table must be locked.
func (s *Session) Grant() auth.Grant { return s.grant }

// newSession adds a session. The caller holds Router.mu.
func (r *Router) newSession(id, user string, grant auth.Grant, expiry uint32) *Session {
	if expiry == 0 || r.disk == nil {
		return r.addSession(id, user, grant, nil)
	}
	return r.addSession(id, user, grant, &store.Restored{Session: r.disk.NewSession()})
}

func (r *Router) addSession(id, user string, grant auth.Grant, stored *store.Restored) *Session {
	s := &Session{id: id, queue: enqueue.Queue{Outbox: r.pool.NewOutbox(id)}}
	if stored != nil {
		s.stored, s.queue.Disk = stored.Session, r.disk
		s.queue.Keep(s.stored, stored.Flights, stored.Waiting, stored.LastOrder)
	}
	s.recipient, s.worker, r.sessions[id] = s, group.NewWorker(id, user, s.queue), s
	s.budget = r.memory
	s.worker.SetConnected(false)
	r.logIn(s, user, grant)
	return s
}

func (s *Session) stopTimer() {
	if s.timer != nil {
		s.timer.Stop()
		s.timer = nil
	}
}

// expired tells whether an offline session has outlived its expiry.
func (s *Session) expired() bool {
	return s.expiry != Forever && time.Since(s.left) >= seconds(s.expiry)
}

// age does what is due for a session whose client is offline, and waits for the rest.
func (r *Router) age(s *Session) {
	offline := time.Since(s.left)
	if s.ending || s.expired() {
		r.end(s)
		return
	}
	if s.will != nil && offline >= seconds(s.will.Delay) {
		r.publishWill(s)
		s.save()
	}
	next := s.expiry
	if s.will != nil {
		next = min(next, s.will.Delay)
	}
	if next == Forever {
		return
	}
	var timer *time.Timer
	timer = time.AfterFunc(seconds(next)-offline, func() {
		r.mu.Lock()
		defer r.unlock()
		if s.timer == timer && !r.closed {
			r.age(s)
		}
	})
	s.timer = timer
}

// endedPrefix begins the stored id of a session that has ended, and still has jobs of its groups.
const endedPrefix = OwnPrefix + "ended/"

// A backlog of more than largeBacklog messages is dropped after Router.mu is released.
const largeBacklog = 1024

// forget takes a session out of the table and the memory budget.
func (r *Router) forget(s *Session) {
	s.stopTimer()
	delete(r.sessions, s.id)
	s.chargeHeader(0)
	s.charge(-int64(len(s.unreleased)) * unreleasedCost)
	s.unreleased = nil
}

// end removes a session whose client is offline.
func (r *Router) end(s *Session) {
	r.forget(s)
	groups := s.worker.Retire()
	for _, sub := range s.subscriptions {
		r.unsubscribe(sub)
	}
	passesJobsOn := s.stored != nil && len(groups) > 0 && !IsOwn(s.id) || strings.HasPrefix(s.id, endedPrefix)
	switch {
	case passesJobsOn:
		// Until its jobs have moved it stays on disk, expired and under another id, so a restart takes the work up again.
		s.stored.Save(store.Header{ID: endedPrefix + rand.Text(), User: s.user, Grant: string(s.grant), Left: time.Now()})
		r.own.Jobs.CloseStoredQueue(s.id, s.queue, groups, s.stored.End)
	case s.keeper != nil: // which has all that waits, but for QoS 0
		s.queue.Moved()
		s.queue.Close()
	case len(groups) == 0 && s.queue.Load(len(r.ledger.Levels)-1).Queue > largeBacklog:
		go r.groups.CloseNonMemberQueue(s.id, s.queue)
	default:
		r.own.Jobs.CloseQueue(s.id, s.queue)
	}
	if s.will != nil {
		r.publishWill(s)
	}
	if s.stored != nil && !passesJobsOn {
		s.stored.End()
	}
	if s.storedWill != nil {
		s.storedWill.End()
	}
	delete(r.heldWills, s.id)
	r.ended(s)
}

// dropSubscription is unsubscribe, on disk too.
func (r *Router) dropSubscription(sub *Subscription) {
	if r.unsubscribe(sub); sub.session.stored != nil {
		sub.session.stored.Unsubscribe(sub.Filter)
	} else if sub.session.keeper != nil {
		sub.session.keeper.Unsubscribe(sub.Filter)
	}
}

func (s *Session) receive(id uint16, commit *store.Commit) {
	if s.unreleased == nil {
		s.unreleased = map[uint16]*store.Commit{}
	}
	before := len(s.unreleased)
	s.unreleased[id] = commit
	s.charge(int64(len(s.unreleased)-before) * unreleasedCost)
}

func (s *Session) release(id uint16) {
	if _, held := s.unreleased[id]; held {
		s.charge(-unreleasedCost)
	}
	if delete(s.unreleased, id); s.stored != nil {
		s.stored.Release(id)
	}
}
