package hooks

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	mqtt "github.com/mochi-mqtt/server/v2"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/stats"
)

const (
	// An event queue holds so many events, and so many bytes of their messages and one message more.
	mostEvents, mostEventBytes = 16 << 10, 16 << 20
	// stopWait is how long a broker that stops waits for the last events, and for the handlers of Subscribe.
	stopWait = 5 * time.Second
)

// events takes what the router reports under its locks to goroutines that may call hooks.
type events struct {
	drops, endings eventQueue // apart, so that a flood of drops costs no will or expiry its event
	cancel         context.CancelFunc
	running        sync.WaitGroup
}

type eventQueue struct {
	engine  *Engine
	waiting chan event
	bytes   atomic.Int64
	lost    atomic.Int64
	lines   stats.Throttle
}

type event struct {
	client *hooked // or nil
	bytes  int
	call   func()
}

func startEvents(a *added) *events {
	ctx, cancel := context.WithCancel(context.Background())
	e := &events{cancel: cancel}
	for _, q := range []*eventQueue{&e.drops, &e.endings} {
		q.engine, q.waiting = a.engine, make(chan event, mostEvents)
		e.running.Go(func() { q.run(ctx) })
	}
	e.running.Go(func() { a.sweepRetained(ctx) })
	return e
}

func (e *events) stop() {
	e.cancel()
	awaitAtMost(stopWait, e.running.Wait)
}

func awaitAtMost(limit time.Duration, wait func()) {
	stopped := make(chan struct{})
	go func() {
		wait()
		close(stopped)
	}()
	select {
	case <-stopped:
	case <-time.After(limit):
	}
}

func (q *eventQueue) add(e event) {
	if before := q.bytes.Add(int64(e.bytes)) - int64(e.bytes); before < mostEventBytes {
		select {
		case q.waiting <- e:
			return
		default:
		}
	}
	q.bytes.Add(-int64(e.bytes))
	if total := q.lost.Add(1); q.lines.Allow() {
		q.engine.options.Log.Warn().Int64("total", total).Msg("hooks miss drop, will or expiry events, which come faster than the hooks take them")
	}
}

func (q *eventQueue) run(ctx context.Context) {
	for {
		select {
		case e := <-q.waiting:
			q.deliver(e)
		case <-ctx.Done():
			for left, begun := len(q.waiting), time.Now(); left > 0 && time.Since(begun) < stopWait; left-- {
				q.deliver(<-q.waiting)
			}
			return
		}
	}
}

func (q *eventQueue) deliver(e event) {
	defer q.bytes.Add(-int64(e.bytes))
	if e.client != nil {
		e.client.call(e.call)
	} else {
		_ = q.engine.contain("", e.call)
	}
}

// sweepRetained finds expired messages each second, as mochi does, if a hook wants to know.
func (a *added) sweepRetained(ctx context.Context) {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for {
		select {
		case now := <-ticker.C:
			if a.wants(mqtt.OnRetainedExpired) {
				a.engine.options.Router.Retained().Sweep(now)
			}
		case <-ctx.Done():
			return
		}
	}
}

// known returns the last connection of a session, or nil.
func (a *added) known(id string) *hooked {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.clients[id]
}

// client returns what hooks are shown of a session. One from the disk, or of the broker's own, has only its names.
func (a *added) client(h *hooked, id, user string) *mqtt.Client {
	if h != nil {
		return h.Client
	}
	cl := a.engine.mochi.NewClient(nil, "", id, false)
	cl.Properties.Username = []byte(user)
	return cl
}

// Dropped implements router.Observer.
func (a *added) Dropped(id string, d message.Delivery, reason stats.Reason) {
	lost := reason != stats.Offline && reason != stats.SessionEnded && reason != stats.Denied && a.wants(mqtt.OnPublishDropped)
	givenUp := d.QoS > 0 && (reason == stats.Expired || reason == stats.SessionEnded || reason == stats.Rejected) && a.wants(mqtt.OnQosDropped)
	if !lost && !givenUp {
		return
	}
	h, m := a.known(id), d.Message
	a.events.drops.add(event{h, m.Cost(), func() {
		cl, pk := a.client(h, id, ""), packetOf(m)
		if lost {
			a.OnPublishDropped(cl, pk)
		}
		if givenUp {
			a.OnQosDropped(cl, pk)
		}
	}})
}

// WillSent implements router.Observer.
func (a *added) WillSent(id string, will *message.Message, retention int) {
	if !a.wants(mqtt.OnWillSent) && !a.wants(mqtt.OnRetainMessage) {
		return
	}
	h := a.known(id)
	call := func() {
		cl, pk := a.client(h, id, ""), packetOf(will)
		if will.Retain {
			a.OnRetainMessage(cl, pk, int64(retention))
		}
		a.OnWillSent(cl, pk)
	}
	if h == nil || !h.takeWillEvent(call) {
		a.events.endings.add(event{h, will.Cost(), call})
	}
}

// SessionEnded implements router.Observer.
func (a *added) SessionEnded(id, user string, expired bool) {
	a.mu.Lock()
	h := a.clients[id]
	delete(a.clients, id)
	a.mu.Unlock()
	if expired && a.wants(mqtt.OnClientExpired) {
		a.events.endings.add(event{h, len(id), func() { a.OnClientExpired(a.client(h, id, user)) }})
	}
}

// RetainedExpired implements router.Observer.
func (a *added) RetainedExpired(topic string) {
	if a.wants(mqtt.OnRetainedExpired) {
		a.events.endings.add(event{nil, len(topic), func() { a.OnRetainedExpired(topic) }})
	}
}
