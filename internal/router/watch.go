package router

import "github.com/priomq/priomq/internal/mqtt/message"

// watcher is the recipient of an operator's live view. It has no session and no
// queue, so it changes no count, no acknowledgement and no publisher's wait.
type watcher func(*message.Message)

func (see watcher) Offer(_ *Publisher, _ *Subscription, m *message.Message) { see(m) }

func (watcher) HasRoom(*Publisher, *Subscription, *message.Message) bool { return true }

// Watches tells whether the subscription is one of Router.Watch.
func (s *Subscription) Watches() bool {
	_, yes := s.to.(watcher)
	return yes
}

// Watch shows a function each message that matches a valid filter, from all nodes, until stop
// is called. Publishers call the function, many at once, so it must be short and never block.
func (r *Router) Watch(filter string, see func(*message.Message)) (stop func()) {
	sub := &Subscription{Filter: filter, pattern: filter, to: watcher(see)}
	change := func(apply func(*Subscription), by int) {
		r.index.lock()
		defer r.index.unlock()
		if apply(sub); r.extension != nil {
			r.extension.Subscribed(filter, 0, by)
		}
	}
	if change(r.index.add, +1); r.extension != nil {
		r.extension.Sync()
	}
	return func() { change(r.index.remove, -1) }
}
