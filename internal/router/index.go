package router

import (
	"sync"
	"sync/atomic"

	"github.com/priomq/priomq/internal/group"
	"github.com/priomq/priomq/internal/mqtt/topic"
)

const (
	stripes = 16
	// wideMatch is the most subscriptions that are visited under a stripe.
	wideMatch = 256
)

// index finds the subscriptions that match a topic. Each publisher reads under a
// lock of its own stripe, so publishers share no lock; a change takes them all.
//
// A change that waits for a stripe keeps new readers out of it. So long work is done under
// the wide lock instead, which a change takes first: while it waits there, the stripes are open.
type index struct {
	wide  sync.RWMutex
	locks [stripes]struct {
		sync.RWMutex
		_ [104]byte // keeps stripes off each other's cache lines
	}
	tree       topic.Tree[*subscriptions]
	groups     map[*group.Group]*Subscription // a group is listed once, for all its members
	count      atomic.Int64                   // of clients' subscriptions
	nextStripe atomic.Uint32
}

// subscriptions are all those with one pattern.
type subscriptions []*Subscription

func (x *index) stripe() *sync.RWMutex { return &x.locks[x.nextStripe.Add(1)%stripes].RWMutex }

func (x *index) lock() {
	x.wide.Lock()
	for i := range x.locks {
		x.locks[i].Lock()
	}
}

func (x *index) unlock() {
	for i := range x.locks {
		x.locks[i].Unlock()
	}
	x.wide.Unlock()
}

func (x *index) add(sub *Subscription) {
	list, ok := x.tree.Get(sub.pattern)
	if !ok {
		list = new(subscriptions)
		x.tree.Set(sub.pattern, list)
	}
	sub.place, *list = len(*list), append(*list, sub)
}

// remove moves the last of the pattern's subscriptions into the free place.
func (x *index) remove(sub *Subscription) {
	list, _ := x.tree.Get(sub.pattern)
	all, last := *list, len(*list)-1
	all[last].place = sub.place
	all[sub.place], all[last], *list = all[last], nil, all[:last]
	if last == 0 {
		x.tree.Delete(sub.pattern)
	}
}

// match appends the lists that match a topic to an empty slice. It returns the lock
// that keeps them as they are, held for reading: the given stripe, or the wide lock.
func (x *index) match(name string, stripe *sync.RWMutex, lists []*subscriptions) ([]*subscriptions, *sync.RWMutex) {
	count := 0
	collect := func(list *subscriptions) { lists, count = append(lists, list), count+len(*list) }
	stripe.RLock()
	if x.tree.Filters(name, collect); count <= wideMatch {
		return lists, stripe
	}
	stripe.RUnlock()
	clear(lists)
	lists = lists[:0]
	x.wide.RLock()
	x.tree.Filters(name, collect)
	return lists, &x.wide
}

// each visits the subscriptions that match a topic.
func (x *index) each(name string, visit func(*Subscription)) {
	lists, lock := x.match(name, x.stripe(), make([]*subscriptions, 0, 8))
	defer lock.RUnlock()
	for _, list := range lists {
		for _, sub := range *list {
			visit(sub)
		}
	}
}

// subscribe adds subscriptions to their session, all at one moment. Each takes the
// place of one with the same filter, with no gap between them.
func (r *Router) subscribe(subs ...*Subscription) {
	r.index.lock()
	defer r.index.unlock()
	for _, sub := range subs {
		s := sub.session
		if sub.shared() {
			r.join(sub)
		} else {
			r.index.add(sub)
		}
		r.countSubscription(sub, +1)
		if old := s.subscriptions[sub.Filter]; old != nil {
			r.unlist(old)
		} else if s.subscriptions == nil {
			s.subscriptions = map[string]*Subscription{}
		}
		s.subscriptions[sub.Filter] = sub
	}
}

// unsubscribe leaves the disk as it is. It takes the locks for one subscription, so
// that the end of a large session does not hold up an alarm.
func (r *Router) unsubscribe(sub *Subscription) {
	r.index.lock()
	defer r.index.unlock()
	delete(sub.session.subscriptions, sub.Filter)
	r.unlist(sub)
}

func (r *Router) unlist(sub *Subscription) {
	if r.countSubscription(sub, -1); sub.shared() {
		r.leave(sub)
	} else {
		r.index.remove(sub)
	}
}

func (r *Router) countSubscription(sub *Subscription, change int) {
	if sub.Session() == nil {
		return
	}
	sub.session.charge(int64(change) * sub.cost())
	if r.index.count.Add(int64(change)); r.extension != nil && !sub.shared() {
		qos := sub.QoS
		if qos > 0 && sub.session.keeper != nil {
			qos = LoggedQoS
		}
		r.extension.Subscribed(sub.Filter, qos, change)
	}
}

// AwaitFanOuts returns when each message that was being routed is in all its outboxes.
func (r *Router) AwaitFanOuts() {
	r.index.lock()
	defer r.index.unlock()
}
