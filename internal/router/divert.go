package router

import (
	"errors"
	"slices"
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
)

// A session may divert its top level to a second session, whose connection then carries it.
// The subscriptions stay with the first, so each message is queued once, and No Local holds for both.
// State messages stay too, as nothing keeps the order between two connections.

// target returns the session that queues a message which this one's subscriptions match.
func (s *Session) target(m *message.Message) *Session {
	if m.Level == 0 && !m.State {
		if other := s.diverted.Load(); other != nil {
			return other
		}
	}
	return s
}

// Divert has another session queue the top level from now on, and moves there what waits
// at that level. Neither may have a dispatcher. After an error the rest stays where it is.
func (c *Client) Divert(to *Client) error {
	to.subscriber = c.session
	return c.router.switchTop(c.session, c.session, to.session)
}

// Undivert is the reverse of Divert, and ends the session with that id, if there is one.
// What was in flight there is sent anew. After an error that session keeps the rest.
func (c *Client) Undivert(id string) error {
	r := c.router
	r.mu.Lock()
	other := r.sessions[id]
	r.mu.Unlock()
	if other == nil {
		c.session.diverted.Store(nil)
		return nil
	}
	var flights []message.Delivery
	for _, fl := range other.queue.Flights() {
		flights = append(flights, fl.Delivery)
	}
	if err := r.requeue(c.session, flights); err != nil {
		c.session.diverted.Store(nil)
		return err
	}
	other.queue.ForgetFlights()
	if err := r.switchTop(c.session, other, c.session); err != nil {
		return err
	}
	for level := 1; level < len(r.ledger.Levels); level++ { // the levels may have changed since it was stored
		if err := r.move(other, c.session, level); err != nil {
			return err
		}
	}
	table := r.Lock()
	defer table.Unlock()
	if r.sessions[id] == other {
		table.End(other)
	}
	return nil
}

// switchTop moves the backlog before it switches, to keep the order, and then what came meanwhile.
func (r *Router) switchTop(subscriber, from, to *Session) error {
	err := r.move(from, to, 0)
	subscriber.diverted.Store(to)
	if r.AwaitFanOuts(); err != nil {
		return err
	}
	return r.move(from, to, 0)
}

// move gives up each page of a level only when its copy is on disk. It stops at a page with a state message.
func (r *Router) move(from, to *Session, level int) error {
	const diskPause, diskPatience = time.Millisecond, 10 * time.Second
	mark, progress := from.queue.Mark(), time.Now()
	for {
		page, more := from.queue.Lend(level, mark)
		if slices.ContainsFunc(page, func(d message.Delivery) bool { return d.State }) {
			from.queue.Settle(false)
			return nil
		}
		err := r.requeue(to, page)
		switch from.queue.Settle(err == nil); {
		case err != nil || !more:
			return err
		case len(page) > 0:
			progress = time.Now()
		case time.Since(progress) > diskPatience:
			return errors.New("the stored messages cannot be read")
		default:
			time.Sleep(diskPause)
		}
	}
}

// requeue is Deliver that stops at the first refusal.
func (r *Router) requeue(to *Session, deliveries []message.Delivery) error {
	p := r.NewPublisher()
	for _, d := range deliveries {
		if !p.Push(to.queue, d, time.Now()) {
			return errors.Join(errors.New("the queue has no room for them"), p.Commit().Wait())
		}
	}
	return p.Commit().Wait()
}
