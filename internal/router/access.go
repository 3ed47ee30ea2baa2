package router

import (
	"strings"

	"github.com/priomq/priomq/classify"
	"github.com/priomq/priomq/internal/auth"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/topic"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/store"
	"github.com/priomq/priomq/internal/transport/netpoll"
)

// Policy says what sessions may do.
type Policy struct {
	ACL *auth.ACL
	// Realms holds what listeners have of their own.
	Realms auth.Realms
	// Owned keeps a session from any user but the one that left it.
	Owned bool
	// Ceiling returns the most urgent level that a user's messages can have, given its grant's label.
	Ceiling func(user, maxLevel string) int
	// Classifier, unless nil, stamps a will with the level that it has in the end.
	Classifier *classify.Classifier
}

// access returns the access that the files and a grant give.
func (p Policy) access(id, user string, grant auth.Grant) *auth.Access {
	return p.Realms.Access(p.ACL, user, id, grant).With(grant)
}

// sessionsPerLock is how many sessions get a new policy before wills and CONNECTs have a turn.
const sessionsPerLock = 256

// Policy returns the one in force, which SetPolicy replaces and never changes.
func (r *Router) Policy() *Policy { return r.policy.Load() }

// SetPolicy applies a policy to all sessions, and to the messages that wait for them.
func (r *Router) SetPolicy(policy Policy) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.policy.Store(&policy)
	r.groups.SetAccess(policy.access)
	done := 0
	for _, s := range r.sessions { // one that is added meanwhile has the new policy
		r.authorize(s)
		if done++; done%sessionsPerLock == 0 {
			r.mu.Unlock()
			netpoll.Await()
			r.mu.Lock()
		}
	}
}

// authorize gives a session the access of its user and its grant. The caller holds mu.
func (r *Router) authorize(s *Session) {
	// A client whose listener a reload has given another access file keeps its rules until it is disconnected for that.
	if IsOwn(s.id) || s.client != nil && r.Policy().Realms.Outdated(s.client.listener, s.grant) {
		return
	}
	access := r.Policy().access(s.id, s.user, s.grant)
	if s.access.Swap(access) != access {
		s.queue.Recheck(access.MayRead)
	}
}

// logIn gives a session the user and the grant of its latest login. The caller holds mu.
func (r *Router) logIn(s *Session, user string, grant auth.Grant) {
	s.user, s.grant = user, grant
	s.worker.SetGrant(grant)
	r.authorize(s)
}

// NotEntitled is the refusal of a CONNECT for which MayTake says no.
var NotEntitled = &wire.Fault{Code: wire.NotAuthorized, Reason: "the client id has another user's session, whose messages this user may not read; use another id"}

// Restricted tells whether there are access rules for a login with a grant.
func (r *Router) Restricted(grant auth.Grant) bool {
	return r.Policy().ACL != nil || grant != ""
}

// MayTake tells whether a login may connect with a session's client id. Another user's session gives way
// only to one who may read all that its subscriptions bring it. Those are looked up only if that matters.
func (p *Policy) MayTake(login, session *store.Header, contents func() (_ []store.Subscription, queued bool)) bool {
	if p.ACL == nil && login.Grant == "" || p.sameOwner(login, session) {
		return true
	}
	var filters []string
	subscriptions, queued := contents()
	for _, sub := range subscriptions {
		pattern, _ := Pattern(sub.Filter)
		filters = append(filters, pattern)
	}
	if len(filters) == 0 && queued { // what waits could be on any topic
		filters = []string{"#"}
	}
	return p.AccessOf(login).Covers(p.AccessOf(session), filters)
}

// MayTake asks the policy about the session that has a client id here, if any.
func (r *Router) MayTake(id, user string, grant auth.Grant) bool {
	r.mu.Lock()
	s, owner := r.sessions[id], store.Header{ID: id}
	if s != nil {
		owner.User, owner.Grant = s.user, string(s.grant)
	}
	r.mu.Unlock()
	return s == nil || IsOwn(id) || r.Policy().MayTake(&store.Header{ID: id, User: user, Grant: string(grant)}, &owner, func() (all []store.Subscription, _ bool) {
		stripe := r.index.stripe()
		stripe.RLock()
		for _, sub := range s.subscriptions {
			all = append(all, sub.stored())
		}
		stripe.RUnlock()
		return all, !s.queue.Empty()
	})
}

// bridgeStates is the one part of $SYS that is for clients. A bridge from Mosquitto
// has its will there, and tells there that it is up.
const bridgeStates = "$SYS/broker/connection/+/state"

// ClosedToClients tells whether no client may publish to a topic.
// That includes the form of a shared subscription's filter, which as a topic is a mistake.
func ClosedToClients(name string) bool {
	return strings.HasPrefix(name, sharePrefix) || topic.Matches("$SYS/#", name) && !topic.Matches(bridgeStates, name)
}

// Vet tells whether any client may publish a message.
func (r *Router) Vet(m *message.Message) wire.Code {
	switch {
	case m.Scan() && !r.limits.AllowControls:
		return wire.Malformed
	case m.Topic[0] == '$' && ClosedToClients(m.Topic):
		return wire.NotAuthorized
	case r.tooDeep(m.Topic):
		return wire.BadTopic
	default:
		return wire.Success
	}
}

// AllowsControls tells whether clients may send, and be sent, control characters.
func (r *Router) AllowsControls() bool { return r.limits.AllowControls }

func (r *Router) tooDeep(name string) bool {
	return len(name) >= r.limits.TopicDepth && topic.Depth(name) > r.limits.TopicDepth
}
