package group

import (
	"fmt"
	"maps"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/priomq/priomq/internal/auth"
	"github.com/priomq/priomq/internal/mqtt/condition"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/store/enqueue"
)

const freeSlots = "free"

// Worker is a session as its groups see it: what it has reported, and whom it is reserved for.
type Worker struct {
	id, user    string
	queue       enqueue.Queue
	node        Node          // nil unless it is a proxy
	memberships []*Membership // read by its own connection, or under the read lock
	offline     bool          // changed and read by whoever may Join it

	keeper  Keeper       // nil unless the log has its queue
	coming  atomic.Int32 // jobs that this node has chosen it for, and the log has yet to bring
	arrival debounce

	mu      sync.Mutex
	numbers map[string]float64 // replaced, never changed
	grant   auth.Grant
	key     string
	until   time.Time
	recalls map[*Group]*recall // of the groups that it left while it had a backlog on disk
}

// NewWorker returns the worker of a session.
func NewWorker(id, user string, queue enqueue.Queue) *Worker {
	return &Worker{id: id, user: user, queue: queue}
}

// SetGrant notes the grant of the session's login, by which other nodes choose its jobs.
func (w *Worker) SetGrant(grant auth.Grant) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.grant = grant
}

func (w *Worker) granted() auth.Grant {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.grant
}

// InGroup tells whether it has a shared subscription.
func (w *Worker) InGroup() bool { return len(w.memberships) > 0 }

func (w *Worker) queueFor(level int) enqueue.Queue {
	if w.node != nil {
		return w.node.Lane(level)
	}
	return w.queue
}

func (w *Worker) state(now time.Time) (numbers map[string]float64, key string, left time.Duration) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.key == "" || !now.Before(w.until) {
		return w.numbers, "", 0
	}
	return w.numbers, w.key, w.until.Sub(now)
}

// hold reserves the worker for a key, for a term from now, unless another key has it.
// A term of 0 releases it.
func (w *Worker) hold(key string, now time.Time, term time.Duration) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.key != key && now.Before(w.until) {
		return false
	}
	if w.key, w.until = key, now.Add(term); term == 0 {
		w.key, w.until = "", time.Time{} // for a caller whose clock was read a moment earlier
	}
	return true
}

// extend prolongs a reservation. It never brings back one that was released meanwhile.
func (w *Worker) extend(key string, until time.Time) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.key == key && until.After(w.until) {
		w.until = until
	}
}

func (w *Worker) reset() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.numbers, w.key, w.until = nil, "", time.Time{}
}

// report sets a number. An empty text removes it.
func (w *Worker) report(name, text string) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	value, valid := condition.ParseNumber(text)
	switch _, known := w.numbers[name]; {
	case !condition.ValidName(name) || name == condition.Queue:
		return fmt.Errorf("%.80q cannot name a number; use up to 64 letters or digits, other than queue", name)
	case text != "" && !valid:
		return fmt.Errorf("%.40q is not a number; write it like 0.42", text)
	case text != "" && !known && len(w.numbers) >= condition.MostNumbers:
		return fmt.Errorf("a client may report %d numbers; remove one with an empty payload", condition.MostNumbers)
	}
	next := map[string]float64{}
	maps.Copy(next, w.numbers)
	if next[strings.Clone(name)] = value; text == "" {
		delete(next, name)
	}
	w.numbers = next
	return nil
}

// Report sets one of a worker's numbers to a message's payload.
func (b *Balancer) Report(w *Worker, name string, m *message.Message) error {
	const longest = 100
	text := string(m.Payload[:min(len(m.Payload), longest)])
	if len(m.Payload) > longest {
		text += "…"
	}
	if err := w.report(name, text); err != nil {
		return err
	}
	if name == freeSlots {
		w.queue.OpenWindow()
	}
	for _, ms := range w.memberships {
		t, g := b.table, ms.Group
		g.mu.Lock()
		g.fresh = m.Received
		g.mu.Unlock()
		if t.cluster != nil {
			g.numbersUpdate.after(g.pause(), func() { t.changed(g) })
		}
	}
	return nil
}
