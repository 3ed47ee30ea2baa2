package router

import (
	"strings"
	"time"

	"github.com/priomq/priomq/internal/group"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/topic"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/store"
)

const sharePrefix = "$share/"

// Options are the settings of a subscription. Other brokers know its fields by name.
type Options struct {
	QoS               byte
	NoLocal           bool
	RetainAsPublished bool
	ID                uint32 // the subscription identifier, or 0
	OnlyQoS0          bool   // it stands for subscribers that get the rest from the Log; not stored
	NoRetained        bool   // it asked for no retained messages; not stored
}

// Subscription is a filter, and where its messages go. Once it is in the index it does not change.
type Subscription struct {
	Options
	Filter     string            // as the client wrote it
	Since      time.Time         // when a client made it here; zero if it was stored
	Membership *group.Membership // nil unless it is shared

	to      Recipient
	session *Session // nil where it stands for a group
	pattern string   // without $share/GROUP/
	via     *message.Via
	place   int // in the index's list; guarded by its lock
}

func newSubscription(s *Session, filter string, options Options) (*Subscription, *wire.Fault) {
	sub := &Subscription{Options: options, Filter: filter, to: s.recipient, session: s}
	var ok bool
	if sub.pattern, ok = Pattern(filter); !ok {
		return nil, &wire.Fault{Code: wire.BadFilter, Reason: "the topic filter is not valid"}
	}
	if sub.shared() && options.NoLocal {
		return nil, &wire.Fault{Code: wire.ProtocolError, Reason: "a shared subscription cannot have No Local"}
	}
	if sub.shared() || options.ID != 0 {
		sub.via = new(message.Via)
	}
	if sub.shared() {
		sub.via.Share = filter
	}
	if options.ID != 0 {
		sub.via.IDs = []uint32{options.ID}
	}
	return sub, nil
}

// Pattern returns a filter without its $share/GROUP/, and tells whether it is valid.
func Pattern(filter string) (pattern string, ok bool) {
	rest, shared := strings.CutPrefix(filter, sharePrefix)
	if !shared {
		return filter, topic.ValidFilter(filter)
	}
	group, pattern, _ := strings.Cut(rest, "/")
	return pattern, group != "" && !strings.ContainsAny(group, "+#") && topic.ValidFilter(pattern)
}

func (s *Subscription) shared() bool { return len(s.pattern) != len(s.Filter) }

func (s *Subscription) stored() store.Subscription {
	return store.Subscription{Filter: s.Filter, QoS: s.QoS, NoLocal: s.NoLocal, RetainAsPublished: s.RetainAsPublished, ID: s.ID}
}

func (s *Subscription) save() {
	if s.session.stored != nil {
		s.session.stored.Subscribe(s.stored())
	}
}

// Session returns the session that it delivers to, or nil if its recipient is something else.
func (s *Subscription) Session() *Session {
	session, _ := s.to.(*Session)
	return session
}

// Wants tells whether a message that matches may go to its session.
func (s *Subscription) Wants(m *message.Message) bool {
	return (!s.NoLocal || m.Sender != s.session.id) && s.session.access.Load().MayRead(m.Topic)
}

// Delivery returns a message on its terms.
func (s *Subscription) Delivery(m *message.Message) message.Delivery {
	return message.Delivery{Message: m, Via: s.via, QoS: min(m.QoS, s.QoS), Retain: m.Retain && s.RetainAsPublished}
}
