package machine

import (
	"slices"
	"strings"

	"github.com/priomq/priomq/internal/group"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/store"
)

const sharePrefix = "$share/"

type subscription struct {
	store.Subscription
	session *Session
	via     *message.Via
	place   int // among the subscribers of its filter
}

func newSubscription(s *Session, options store.Subscription) *subscription {
	sub := &subscription{Subscription: options, session: s}
	if sub.ID != 0 || sub.shared() {
		sub.via = new(message.Via)
	}
	if sub.ID != 0 {
		sub.via.IDs = []uint32{sub.ID}
	}
	if sub.shared() {
		sub.via.Share = sub.Filter
	}
	return sub
}

// DeliveryOf returns a message on the terms of a subscription.
func DeliveryOf(m *message.Message, sub store.Subscription) message.Delivery {
	return newSubscription(nil, sub).delivery(m)
}

// subscribers are the subscriptions with one filter.
type subscribers []*subscription

// shared subscriptions are listed in Machine.groups, and not in the index.
func (sub *subscription) shared() bool { return strings.HasPrefix(sub.Filter, sharePrefix) }

func (s *Session) find(filter string) (i int, found bool) {
	return slices.BinarySearchFunc(s.subscriptions, filter, func(sub *subscription, filter string) int {
		return strings.Compare(sub.Filter, filter)
	})
}

func (c *Subscribe) apply(m *Machine) {
	if s := m.heldBy(c.Epoch); s != nil {
		m.subscribe(s, c.Subscription)
		s.stored.Subscribe(c.Subscription)
	}
}

func (c *Unsubscribe) apply(m *Machine) {
	if s := m.heldBy(c.Epoch); s != nil {
		if i, found := s.find(c.Filter); found {
			m.unsubscribe(s, i)
			s.stored.Unsubscribe(c.Filter)
			s.stored.Annotate(encode(&s.holder)) // its subscriptions may no longer show that it is a Worker
		}
	}
}

// subscribe takes the place of a subscription with the same filter, with no gap between them.
func (m *Machine) subscribe(s *Session, options store.Subscription) {
	sub := newSubscription(s, options)
	m.mu.Lock()
	defer m.mu.Unlock()
	if i, found := s.find(sub.Filter); found {
		m.unindex(s.subscriptions[i])
		s.subscriptions[i] = sub
	} else {
		s.subscriptions = slices.Insert(s.subscriptions, i, sub)
	}
	s.changes++
	m.countOffline(s, 1)
	if m.held.Add(SubscriptionCost(sub.Filter)); sub.shared() {
		m.groups.join(sub)
	} else {
		list, ok := m.index.Get(sub.Filter)
		if !ok {
			list = new(subscribers)
			m.index.Set(sub.Filter, list)
		}
		sub.place, *list = len(*list), append(*list, sub)
	}
}

func (m *Machine) unsubscribe(s *Session, i int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.unindex(s.subscriptions[i])
	s.subscriptions = slices.Delete(s.subscriptions, i, i+1)
}

// unindex moves the last of the filter's subscriptions into the free place.
func (m *Machine) unindex(sub *subscription) {
	m.countOffline(sub.session, -1)
	if m.held.Add(-SubscriptionCost(sub.Filter)); sub.shared() {
		m.groups.leave(sub)
		return
	}
	list, _ := m.index.Get(sub.Filter)
	all, last := *list, len(*list)-1
	all[last].place = sub.place
	if all[sub.place], all[last], *list = all[last], nil, all[:last]; last == 0 {
		m.index.Delete(sub.Filter)
	}
}

// SubscriptionCost returns about the memory that a subscription takes.
func SubscriptionCost(filter string) int64 { return int64(subscriptionCost + 2*len(filter)) }

func (sub *subscription) wants(m *message.Message) bool {
	return !sub.NoLocal || m.Sender != sub.session.header.ID
}

func (sub *subscription) delivery(m *message.Message) message.Delivery {
	return message.Delivery{Message: m, Via: sub.via, QoS: min(m.QoS, sub.QoS), Retain: m.Retain && sub.RetainAsPublished}
}

// match visits each session that gets a message at QoS 1 or 2, once, until visit returns false.
// The order differs between nodes, so nothing may depend on it.
func (m *Machine) match(msg *message.Message, visit func(*Session, message.Delivery) bool) {
	lists := make([]*subscribers, 0, 4)
	m.index.Filters(msg.Topic, func(list *subscribers) { lists = append(lists, list) })
	if len(lists) == 0 {
		return
	}
	tier, conditional := group.TierOf(msg), group.OnlyOf(msg) != nil
	var merged map[*Session]message.Delivery
	if len(lists) > 1 {
		merged = map[*Session]message.Delivery{}
	}
	for _, list := range lists {
		for _, sub := range *list {
			switch d := sub.delivery(msg); {
			case !sub.wants(msg) || !sub.session.onTier(tier):
			case conditional && sub.session.holder.Node == "": // an offline session has no numbers
			case merged != nil:
				merged[sub.session] = d.Merge(merged[sub.session])
			case d.QoS > 0 && !visit(sub.session, d):
				return
			}
		}
	}
	for s, d := range merged {
		if d.Via != nil && len(d.Via.IDs) > 1 {
			slices.Sort(d.Via.IDs)
		}
		if d.QoS > 0 && !visit(s, d) {
			return
		}
	}
}
