package bridge

import (
	"slices"
	"sync"

	"github.com/priomq/priomq/internal/stats"
	"github.com/priomq/priomq/internal/store"
)

// In a cluster, a message that reserves or releases a worker waits for other nodes. So do
// the later ones of its level, and those with its key, or a release could overtake its reserve.

// reservations is the part of inbound for that. Its mu guards awaited and ended.
type reservations struct {
	ledger   *stats.Ledger
	awaited  []*store.Commit // at most one for each level is under way
	ended    bool
	watchers sync.WaitGroup
	retried  chan struct{} // after one of awaited
}

// behindReservation tells whether an arrival must wait with one of some earlier ones, and notes that. The caller holds mu.
func (in *inbound) behindReservation(a *arrival, earlier []*arrival) bool {
	if len(in.awaited) == 0 && !in.ended {
		return false
	}
	a.key = in.client.ReservationKey(a.message)
	a.reserving = slices.ContainsFunc(earlier, func(e *arrival) bool {
		return e.reserving && (e.message.Level == a.message.Level || a.key != "" && e.key == a.key)
	})
	return a.reserving
}

// awaitsReservation begins the reservations that an arrival asks for, and tells whether it must be offered again. The caller holds mu.
func (in *inbound) awaitsReservation(a *arrival) bool {
	commit := in.client.Reserving(a.message, a.id)
	if commit == nil {
		return false
	}
	a.pending, a.reserving, a.commit, a.key = true, true, nil, in.client.ReservationKey(a.message)
	if !in.ended && !slices.Contains(in.awaited, commit) {
		in.awaited = append(in.awaited, commit)
		in.watchers.Go(func() { in.retryAfter(commit) })
	}
	return true
}

// retryAfter keeps the commit in awaited until the retry is done, so that no new arrival overtakes.
func (in *inbound) retryAfter(commit *store.Commit) {
	_ = commit.Wait() // Publish reports a failure
	in.retry()
	in.mu.Lock()
	defer in.mu.Unlock()
	in.awaited = slices.DeleteFunc(in.awaited, func(other *store.Commit) bool { return other == commit })
	select {
	case in.retried <- struct{}{}:
	default:
	}
}

// endReservations sees out those that are under way when the connection ends. The
// far broker sends the messages that still wait again, except at QoS 0.
func (in *inbound) endReservations() {
	in.mu.Lock()
	in.ended = true
	in.mu.Unlock()
	in.watchers.Wait()
	for _, a := range in.unanswered {
		if m := a.message; m.QoS == 0 {
			in.ledger.Levels[m.Level].Received.Add(1)
			in.ledger.Drop(stats.QueueFull, m.Level, m.Sender)
		}
	}
}
