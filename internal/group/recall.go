package group

import (
	"maps"
	"time"

	"github.com/priomq/priomq/control"
	"github.com/priomq/priomq/internal/mqtt/message"
)

// mostRecalls bounds the groups that a worker has left and is still known to have jobs of.
const mostRecalls = 64

// recall moves a group's jobs off the disk of a worker that has unsubscribed. Its other messages stay in their places.
type recall struct {
	*control.Recall
	from  *Membership
	moved time.Time // when the last page was
}

// newRecall returns nil if the worker has nothing on disk. The caller holds the read lock.
func (t *Table) newRecall(ms *Membership) *recall {
	w := ms.worker
	w.mu.Lock()
	defer w.mu.Unlock()
	maps.DeleteFunc(w.recalls, func(g *Group, _ *recall) bool { return t.groups[g.filter] != g })
	if len(w.recalls) >= mostRecalls {
		return nil
	}
	r := &recall{Recall: control.NewRecall(w.queue.Outbox), from: ms, moved: time.Now()}
	if r.Recall == nil {
		return nil
	}
	if w.recalls == nil {
		w.recalls = map[*Group]*recall{}
	}
	w.recalls[ms.Group] = r
	return r
}

// current is false once the worker has joined the group again, or its session has ended.
func (r *recall) current() bool {
	w := r.from.worker
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.recalls[r.from.Group] == r
}

func (w *Worker) endRecall(g *Group) {
	w.mu.Lock()
	defer w.mu.Unlock()
	delete(w.recalls, g)
}

// recallAfter moves one page after a pause, and comes back for the next.
func (t *Table) recallAfter(pause time.Duration, r *recall) {
	time.AfterFunc(pause, func() {
		var more, congested bool
		t.inBackground(func(b *Balancer) { more, congested = b.prepareRecall(r) })
		switch {
		case more && congested && time.Since(r.moved) > pagePatience: // the worker's other messages wait behind the jobs
			r.Hold(false)
			t.recallAfter(pollPause, r)
		case more && congested, more && t.recallPage(r):
			t.recallAfter(pagePause, r)
		default:
			r.Hold(false)
		}
	})
}

// prepareRecall moves the jobs that have come into memory, and tells whether to read on, now or later.
func (b *Balancer) prepareRecall(r *recall) (more, congested bool) {
	if !r.current() {
		return false, false
	}
	t, g := b.table, r.from.Group
	level, more := r.Level()
	b.withdraw(r.from.worker, r.from.worker.queue, []*Membership{r.from})
	b.lock.Lock()
	defer b.lock.Unlock()
	return more && t.anyOnline(g), t.congested(g, level)
}

// recallPage tells whether to go on, which is pointless if the disk fails or a member is full.
func (t *Table) recallPage(r *recall) bool {
	r.Hold(true)
	var last placing
	err := r.Offer(func(page []message.Stored, remove func(uint64)) {
		t.inBackground(func(b *Balancer) {
			b.lock.Lock()
			defer b.lock.Unlock()
			b.beginMove(r.from.worker, r.from.worker.queue)
			defer b.batch.Commit()
			defer b.endMove(r.from.worker)
			for _, d := range page {
				if d.Via == nil || d.Via.Share != r.from.Group.filter {
					continue
				}
				if last = b.place(d.Delivery, true); last == refused {
					return
				} else if last == placed {
					remove(d.Order)
				}
			}
		})
	})
	r.moved = time.Now()
	return err == nil && last != refused
}
