package control

// Wakes gathers the dispatchers that a run of pushes has given work, so that
// each is woken once for all of it. The zero value is ready.
type Wakes struct {
	due    []*Dispatcher
	urgent bool
	woken  int // since the last KeepPace
	turns  *runQueue
}

func (w *Wakes) add(d *Dispatcher, urgent bool) {
	w.due = append(w.due, d)
	w.urgent = w.urgent || urgent
}

// Urgent tells whether a top-level message is among the work.
func (w *Wakes) Urgent() bool { return w.urgent }

// Flush wakes the dispatchers.
func (w *Wakes) Flush() {
	for _, d := range w.due {
		d.Wake()
		w.turns = d.outbox.pool.turns
	}
	w.woken += len(w.due)
	clear(w.due)
	w.due, w.urgent = w.due[:0], false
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
