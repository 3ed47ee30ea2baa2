package router

import (
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/store"
)

// In a cluster, to reserve or release a worker is to wait for other nodes. Another goroutine
// does that, one at a time for each level of a client, so that its other levels go on.

// mostReservations bounds how often one message reserves, if each is lost before it is routed.
const mostReservations = 3

// reservation is the last such work of one level.
type reservation struct {
	done     *store.Commit
	message  *message.Message // that waits for it; nil for a release
	attempts int
}

// Reserving begins the reservations that a message asks for, and returns what it must wait for
// before it asks again: those, or a release at its level. After nil, Publish must follow.
// A client that calls it does so for every message, and Publish then waits for no other node.
func (c *Client) Reserving(m *message.Message, id uint16) *store.Commit {
	if c.router.extension == nil {
		return nil
	}
	c.reservesAhead = true
	var last reservation
	if c.reservations != nil {
		last, c.reservations[m.Level] = c.reservations[m.Level], reservation{}
	}
	if last.done.Done() {
		if last.message != m {
			last = reservation{message: m}
		}
		reserve := c.reservationFor(m, id)
		if reserve == nil || last.attempts == mostReservations {
			return nil
		}
		last.done, last.attempts = store.Elsewhere(nil), last.attempts+1
		go func(done *store.Commit) {
			reserve()
			done.End(0, nil)
		}(last.done)
	}
	c.noteReservation(m.Level, last)
	c.Awaited = false // the room that MustWait found may be gone by then
	return last.done
}

func (c *Client) reservationFor(m *message.Message, id uint16) func() {
	err := c.Jobs.Steer(m)
	defer c.Jobs.Finish()
	if err != nil || c.Jobs.Steering.Key() == "" || !c.wouldRoute(m, id) {
		return nil
	}
	return c.Jobs.Reservation(c.router.groupsOf(m), m)
}

// ReservationKey returns the key that a message reserves or releases, if any.
func (c *Client) ReservationKey(m *message.Message) string {
	_ = c.Jobs.Steer(m) // Publish reports the error
	defer c.Jobs.Finish()
	return c.Jobs.Steering.Key()
}

// awaitRelease sees out the release, unless nil, of the message in hand. It returns a commit that covers that too.
func (c *Client) awaitRelease(release func() error, level int, commit *store.Commit) *store.Commit {
	if release == nil {
		return commit
	}
	c.Wakes.Flush() // the message need not wait for the other nodes
	released, both := store.Elsewhere(nil), store.Elsewhere(commit)
	work := func() {
		both.End(0, release())
		released.End(0, nil)
	}
	if c.reservesAhead {
		c.noteReservation(level, reservation{done: released})
		go work()
	} else {
		work()
	}
	return both
}

func (c *Client) noteReservation(level int, r reservation) {
	if c.reservations == nil {
		c.reservations = make([]reservation, len(c.router.ledger.Levels))
	}
	c.reservations[level] = r
}
