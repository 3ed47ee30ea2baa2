package control

import "cmp"

// Wakes gathers the dispatchers that a run of pushes has given work, so that
// each is woken once for all of it. The zero value is ready.
type Wakes struct {
	due    []*Dispatcher
	urgent int // of those
	woken  int // since the last KeepPace
	turns  *runQueue
}

func (w *Wakes) add(d *Dispatcher, urgent bool) {
	w.due = append(w.due, d)
	if urgent {
		w.urgent++
	}
}

// Urgent tells whether a top-level message is among the work.
func (w *Wakes) Urgent() bool { return w.urgent > 0 }

// Writes returns how many dispatchers have urgent work, or if none has, how many have any.
func (w *Wakes) Writes() int { return cmp.Or(w.urgent, len(w.due)) }

// Flush wakes the dispatchers.
func (w *Wakes) Flush() {
	for _, d := range w.due {
		d.Wake()
		w.turns = d.outbox.pool.turns
	}
	w.woken += len(w.due)
	clear(w.due)
	w.due, w.urgent = w.due[:0], 0
}

// KeepPace is for a publisher between two reads, with no lock held. If it has more to read and has
// woken many dispatchers, it waits until their turns have begun, or it would fill their
// queues faster than the processors can write them out. It never waits for a subscriber.
func (w *Wakes) KeepPace(moreToRead bool) {
	if moreToRead && w.woken > turnsPerPoll {
		w.turns.awaitBulk()
	}
	w.woken = 0
}
