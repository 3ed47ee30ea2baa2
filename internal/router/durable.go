package router

import (
	"time"

	"github.com/priomq/priomq/internal/auth"
	"github.com/priomq/priomq/internal/store"
)

// Restore makes the router durable, and takes in what the store held. Call it before any
// client connects. Claim may open the broker's own sessions before any will is published.
func (r *Router) Restore(disk *store.Store, contents *store.Contents, claim func()) {
	r.disk = disk
	r.retained.Restore(disk, contents.Retained)
	for _, m := range contents.Retained {
		ObserveState(m)
	}

	// Clients that were connected when the broker died left by the end of its lease.
	died := time.Now()
	if !contents.Lease.IsZero() && contents.Lease.Before(died) {
		died = contents.Lease
	}
	sessions := make([]*Session, len(contents.Sessions))
	for i, stored := range contents.Sessions {
		sessions[i] = r.revive(stored, died)
	}
	if !contents.Lease.IsZero() {
		disk.Lease(time.Time{})
	}
	claim()
	r.mu.Lock()
	defer r.unlock()
	// Only now, as a will may be for any of them.
	for _, s := range sessions {
		if s.will != nil && r.heldWills != nil {
			r.holdWill(s)
		} else if s.client == nil {
			r.age(s)
		}
	}
}

// Sync waits until all changes so far are on disk.
func (r *Router) Sync() error {
	if r.disk == nil {
		return nil
	}
	return r.disk.Latest().Wait()
}

func (r *Router) revive(stored *store.Restored, died time.Time) *Session {
	s := r.addSession(stored.ID, stored.User, auth.Grant(stored.Grant), stored)
	s.expiry, s.left = r.Expiry(s.id, stored.Expiry), stored.Left
	s.annotation = string(stored.Annotation)
	if stored.Will != nil {
		s.will = &Will{Message: *stored.Will, Delay: stored.WillDelay}
	}
	r.reviveExchanges(s, stored.Subscriptions, stored.Unreleased)
	s.chargeHeader(headerCost(s.id, s.user, s.grant, s.will))
	if s.left.IsZero() {
		s.left = died
		s.save()
	}
	return s
}

func (r *Router) reviveExchanges(s *Session, subscriptions []store.Subscription, unreleased []uint16) {
	for _, saved := range subscriptions {
		options := Options{QoS: saved.QoS, NoLocal: saved.NoLocal, RetainAsPublished: saved.RetainAsPublished, ID: saved.ID}
		if sub, refusal := newSubscription(s, saved.Filter, options); refusal == nil {
			r.subscribe(sub)
		}
	}
	for _, id := range unreleased {
		s.receive(id, nil)
	}
}

// save charges, and if it is stored records, a session's header. The caller holds Router.mu.
func (s *Session) save() {
	s.chargeHeader(headerCost(s.id, s.user, s.grant, s.will))
	if s.stored != nil {
		s.stored.Save(s.header())
	}
}

func (s *Session) header() store.Header {
	header := store.Header{ID: s.id, User: s.user, Grant: string(s.grant), Expiry: s.expiry}
	if s.client == nil {
		header.Left = s.left
	}
	if s.will != nil {
		header.Will, header.WillDelay = &s.will.Message, s.will.Delay
	}
	return header
}

// Each renewal of the lease is a commit, so renewals grow rarer the longer it is held.
const (
	shortestRenewal = 10 * time.Second
	longestRenewal  = 10 * time.Minute
)

// lease keeps on disk a time a little ahead of now. After a crash, expiry and will delay
// count from there for the clients that were connected.
// It is cleared when nobody holds it: a crash just after the next CONNECT would
// otherwise count from the old time, and end that session early.
type lease struct {
	holders int // connected, stored sessions that have such a time to count
	term    time.Duration
	since   time.Time // when the term was set
	timer   *time.Timer
}

// leaseTerm is how late a session's expiry or will may come after a crash, or 0 if it has neither.
func (s *Session) leaseTerm() time.Duration {
	wait := s.expiry
	if s.will != nil && s.will.Delay > 0 {
		wait = min(wait, s.will.Delay)
	}
	if s.stored == nil || wait == Forever {
		return 0
	}
	return max(seconds(wait)/16, time.Second)
}

func (r *Router) holdLease(term time.Duration) {
	if term == 0 {
		return
	}
	if r.lease.holders++; r.lease.holders == 1 || term < r.lease.term {
		r.lease.term, r.lease.since = term, time.Now()
		r.renewLease(term)
	}
}

func (r *Router) dropLease(term time.Duration) {
	if term == 0 {
		return
	}
	if r.lease.holders--; r.lease.holders == 0 {
		r.lease.timer.Stop()
		r.disk.Lease(time.Time{})
	}
}

func (r *Router) renewLease(term time.Duration) {
	r.disk.Lease(time.Now().Add(term))
	if r.lease.timer != nil {
		r.lease.timer.Stop()
	}
	// Early, so that the next lease is on disk before this one ends.
	r.lease.timer = time.AfterFunc(term/4*3, func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		if r.lease.holders > 0 {
			r.renewLease(max(r.lease.term, shortestRenewal, min(time.Since(r.lease.since)/8, longestRenewal)))
		}
	})
}
