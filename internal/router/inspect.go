package router

import (
	"maps"
	"slices"

	"github.com/priomq/priomq/control"
	"github.com/priomq/priomq/internal/store"
)

func (r *Router) find(id string) *Session {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.sessions[id]
}

// Subscriptions returns those of a session, in no order, and tells whether there is one.
func (r *Router) Subscriptions(id string) (all []store.Subscription, found bool) {
	s := r.find(id)
	if s == nil {
		return nil, false
	}
	r.index.wide.RLock()
	subscriptions := slices.Collect(maps.Values(s.subscriptions))
	r.index.wide.RUnlock()
	for _, sub := range subscriptions {
		all = append(all, sub.stored())
	}
	return all, true
}

func (r *Router) countSubscriptions(s *Session) int {
	stripe := r.index.stripe()
	stripe.RLock()
	defer stripe.RUnlock()
	return len(s.subscriptions)
}

// Excerpt is control.NewExcerpt for a session. It is empty if there is none.
func (r *Router) Excerpt(id string, level, most int) control.Excerpt {
	if s := r.find(id); s != nil {
		return control.NewExcerpt(s.Outbox(), level, most)
	}
	return control.Excerpt{}
}
