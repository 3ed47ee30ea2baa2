package hooks

import (
	"crypto/rand"
	"fmt"
	"math"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	mqtt "github.com/mochi-mqtt/server/v2"
	"github.com/mochi-mqtt/server/v2/packets"

	"github.com/priomq/priomq/control"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/router"
	"github.com/priomq/priomq/internal/transport/link"
)

type inlineKey struct {
	filter string
	id     int
}

// inlineSubscriber is a session whose dispatcher writes to a handler. As the outbox's judge it lets
// one message pass at a time, so the next is chosen only when the handler has returned.
type inlineSubscriber struct {
	unjudged
	engine       *Engine
	subscription packets.Subscription
	handler      mqtt.InlineSubFn
	inHand       atomic.Pointer[control.Outgoing]

	mu         sync.Mutex
	client     *router.Client // nil once it is closed
	dispatcher *control.Dispatcher
}

// Subscribe is that of package broker.
func (e *Engine) Subscribe(filter string, id int, handler mqtt.InlineSubFn) error {
	if handler == nil {
		return packets.ErrInlineSubscriptionHandlerInvalid
	}
	if _, valid := router.Pattern(filter); !valid {
		return packets.ErrTopicFilterInvalid
	}
	s := &inlineSubscriber{engine: e, handler: handler, subscription: packets.Subscription{Filter: filter, Identifier: id}}
	a, cl, pk := e.added.Load(), e.inline.client, inlinePacket(packets.Subscribe, filter, id)
	if a != nil {
		_ = e.contain(cl.ID, func() { pk = a.OnSubscribe(cl, pk) })
	}
	if err := e.replaceInline(inlineKey{filter, id}, s); err != nil {
		return err
	}
	s.start()
	if a != nil {
		_ = e.contain(cl.ID, func() { a.OnSubscribed(cl, pk, []byte{packets.CodeSuccess.Code}) })
	}
	return nil
}

// Unsubscribe is that of package broker.
func (e *Engine) Unsubscribe(filter string, id int) error {
	if _, valid := router.Pattern(filter); !valid {
		return packets.ErrTopicFilterInvalid
	}
	a, cl, pk := e.added.Load(), e.inline.client, inlinePacket(packets.Unsubscribe, filter, id)
	if a != nil {
		_ = e.contain(cl.ID, func() { pk = a.OnUnsubscribe(cl, pk) })
	}
	err := e.replaceInline(inlineKey{filter, id}, nil)
	if err == nil && a != nil {
		_ = e.contain(cl.ID, func() { a.OnUnsubscribed(cl, pk) })
	}
	return err
}

func inlinePacket(kind byte, filter string, id int) packets.Packet {
	return packets.Packet{
		FixedHeader: packets.FixedHeader{Type: kind}, Origin: mqtt.InlineClientId, Filters: packets.Subscriptions{{Filter: filter, Identifier: id}},
	}
}

// replaceInline opens a subscriber, unless it is nil, and closes the one that had its key.
func (e *Engine) replaceInline(key inlineKey, next *inlineSubscriber) error {
	in := &e.inline
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.subscribers == nil {
		return ErrClosed
	}
	old := in.subscribers[key]
	if in.serial++; next == nil {
		delete(in.subscribers, key)
	} else if err := next.open(inlinePrefix + "subscribe/" + strconv.Itoa(in.serial)); err != nil {
		return err
	} else {
		in.subscribers[key] = next
	}
	if old != nil {
		old.close()
	}
	return nil
}

// open subscribes, and leaves the dispatcher paused.
func (s *inlineSubscriber) open(id string) (err error) {
	if s.engine.options.Router.Replicated() { // the log knows a member of a group by its id alone
		id += "/" + rand.Text()
	}
	if s.client, err = s.engine.openInline(id); err != nil {
		return err
	}
	control.NewScreen(s.client.Outbox(), s)
	s.dispatcher = s.client.Outbox().Attach(s, wire.Peer{Version: wire.V5, ReceiveMaximum: math.MaxUint16}, nil, nil, func(error) {})
	s.dispatcher.Pause()
	if _, fault := s.client.Subscribe(s.subscription.Filter, router.Options{QoS: 1, RetainAsPublished: true}); fault != nil {
		s.close()
		return fmt.Errorf("subscribe to %.80q: %w", s.subscription.Filter, errorOf(fault))
	}
	return nil
}

func (s *inlineSubscriber) start() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.client != nil {
		s.client.SendRetained(s.subscription.Filter)
		s.client.Sync()
		s.dispatcher.Resume()
	}
}

// close does not wait for the handler, which may be its caller. The channel is closed when that has returned.
func (s *inlineSubscriber) close() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	stopped := s.dispatcher.Stop(nil)
	s.client.Leave(0, false)
	s.client = nil
	return stopped
}

func (s *inlineSubscriber) Judge(control.Outgoing, time.Time) control.Verdict {
	if s.inHand.Load() != nil {
		return control.Delay
	}
	return control.Pass
}

func (s *inlineSubscriber) Sent(m control.Outgoing, _ time.Time) { s.inHand.Store(&m) }

func (*inlineSubscriber) Traits() link.Traits     { return link.Traits{} }
func (*inlineSubscriber) Path() (link.Path, bool) { return link.Path{}, false }

// Send hands over the message that the frames encode.
func (s *inlineSubscriber) Send(frames []link.Frame, _ int) (written int, _ error) {
	for _, frame := range frames {
		written += len(frame.Head) + len(frame.Tail)
	}
	m := s.inHand.Load()
	if m == nil { // a further piece of a large one
		return written, nil
	}
	e, pk := s.engine, packetOf(m.Message)
	e.relabel(&pk, e.options.Ledger.Levels[m.Level].Name)
	_ = e.contain(mqtt.InlineClientId, func() { s.handler(e.inline.client, s.subscription, pk) })
	if m.QoS > 0 {
		s.dispatcher.Acked([]wire.Ack{{Kind: wire.Puback, ID: m.ID}}, time.Now())
	}
	s.inHand.Store(nil)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.client != nil {
		s.client.TakeJobs()
		s.client.Wakes.Flush()
		s.dispatcher.Wake()
	}
	return written, nil
}
