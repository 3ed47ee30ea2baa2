package group

import (
	"time"

	"github.com/priomq/priomq/control"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/stats"
	"github.com/priomq/priomq/internal/store/enqueue"
)

// An orphan is a job whose member has gone. The publisher has been told of success, so if
// no other member qualifies just now, it waits this long for a number to change or a reservation to end.
const orphanTime = time.Minute

// CloseQueue closes the outbox of a session that has ended, and gives its jobs to other members.
func (b *Balancer) CloseQueue(id string, queue enqueue.Queue) {
	b.closeQueue(id, queue, time.Now().Add(orphanTime))
}

// CloseNonMemberQueue is CloseQueue for a session that was in no group. It locks the
// groups only if jobs are left from an earlier membership.
func (t *Table) CloseNonMemberQueue(id string, queue enqueue.Queue) {
	if orphans := queue.Close(); len(orphans) > 0 {
		t.inBackground(func(b *Balancer) {
			b.lock.Lock()
			defer b.lock.Unlock()
			defer b.batch.Commit()
			b.rehome(id, orphans, time.Now().Add(orphanTime))
		})
	}
}

func (b *Balancer) closeQueue(id string, queue enqueue.Queue, until time.Time) {
	b.lock.Lock()
	defer b.lock.Unlock()
	defer b.batch.Commit()
	b.batch.Begin(queue.Disk)
	b.rehome(id, queue.Close(), until)
}

// rehome offers a member's orphans to their groups, again and again until a time. The caller holds the read lock.
func (b *Balancer) rehome(id string, orphans []message.Delivery, until time.Time) {
	t, now := b.table, time.Now()
	var waiting *control.Outbox // which keeps them within the budgets
	for _, d := range orphans {
		switch {
		case b.reassign(d), t.keepOrphan(d):
		case t.groups[d.Via.Share] == nil:
			t.Ledger.Drop(stats.SessionEnded, d.Level, id)
		case d.QoS == 0 || !now.Before(until):
			t.Ledger.Drop(stats.NoMember, d.Level, id)
		default:
			if waiting == nil {
				waiting = t.Pool.NewOutbox(id)
			}
			waiting.Push(d, now, &b.batch.Wakes)
		}
	}
	if waiting != nil {
		// Many orphans are tried less often, so that they take a small part of the time.
		time.AfterFunc(pollPause+20*time.Since(now), func() {
			t.inBackground(func(b *Balancer) { b.closeQueue(id, enqueue.Queue{Outbox: waiting}, until) })
		})
	}
}
