package group

import (
	"slices"
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/store/enqueue"
)

// beginMove makes a job leave a worker's queue and reach the next in one commit: of the
// disk, which the batch ends, or of the log, which endMove does. The caller holds the read lock.
func (b *Balancer) beginMove(from *Worker, queue enqueue.Queue) {
	if b.batch.Begin(queue.Disk); from.keeper != nil {
		from.keeper.BeginMove()
		b.noting = noteAll
	}
}

func (b *Balancer) endMove(from *Worker) {
	if from.keeper != nil {
		from.keeper.EndMove(b.takeNoted())
	}
}

// putBack returns a job to the queue that it was taken from.
func (b *Balancer) putBack(from *Worker, queue enqueue.Queue, d message.Delivery) {
	if from.keeper != nil && d.QoS > 0 {
		b.jobs = append(b.jobs, Job{Delivery: d, Share: d.Via.Share, Member: from.id})
	} else {
		b.batch.Push(queue, d, time.Now())
	}
}

// Served tells whether a group has a connected member.
func (t *Table) Served(share string) bool {
	lock := t.ReadLock()
	lock.Lock()
	defer lock.Unlock()
	return t.served(share)
}

func (t *Table) served(share string) bool {
	g := t.groups[share]
	return g != nil && t.anyOnline(g)
}

// Redeal chooses connected members for one level's jobs of an offline member, whose queue the log has.
// A job for which none qualifies is nil, and one that is given up has no member. If the jobs would
// only pile up in memory, or a group whose earlier jobs were skipped has a member now, it chooses none and returns false.
func (t *Table) Redeal(waiting []message.Stored, skipped []string) (jobs []*Job, ok bool) {
	t.inBackground(func(b *Balancer) {
		b.lock.Lock()
		defer b.lock.Unlock()
		if slices.ContainsFunc(skipped, t.served) || slices.ContainsFunc(waiting, func(d message.Stored) bool {
			g := t.groups[d.Via.Share]
			return g != nil && t.congested(g, d.Level)
		}) {
			return
		}
		jobs, ok = make([]*Job, len(waiting)), true
		for i, d := range waiting {
			if b.noting = noteAll; b.place(d.Delivery, true) == placed {
				jobs[i] = &append(b.takeNoted(), Job{Delivery: d.Delivery, Share: d.Via.Share})[0]
			}
		}
	})
	return jobs, ok
}
