package group

import (
	"slices"
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/stats"
	"github.com/priomq/priomq/internal/store/enqueue"
)

// A job that this many members have left with in hand is given up.
const mostTries = 10

// Disconnected forgets what a worker has reported and whom it is reserved for, and moves its jobs to members that are online.
func (b *Balancer) Disconnected(w *Worker) {
	w.reset()
	if w.node == nil {
		b.withdraw(w, w.queue, w.memberships)
		return
	}
	for _, ms := range w.memberships {
		ms.loseRemotes()
	}
	for level := range b.table.Ledger.Levels {
		b.withdraw(w, w.node.Lane(level), w.memberships)
	}
}

// Unsubscribed moves the jobs that have not been sent to a member that has left its group.
func (b *Balancer) Unsubscribed(ms *Membership) {
	if ms.worker.node != nil {
		return
	}
	b.lock.Lock()
	stored := b.table.newRecall(ms)
	b.lock.Unlock()
	b.leaving = ms.worker.id
	b.withdraw(ms.worker, ms.worker.queue, []*Membership{ms})
	if b.leaving = ""; stored != nil {
		b.table.recallAfter(0, stored)
	}
}

func (b *Balancer) withdraw(w *Worker, from enqueue.Queue, memberships []*Membership) {
	if len(memberships) == 0 {
		return
	}
	b.lock.Lock()
	defer b.lock.Unlock()
	defer b.batch.Commit()
	served := map[string]bool{}
	for _, ms := range memberships {
		served[ms.Group.filter] = b.table.anyOnline(ms.Group)
		b.table.unbalance(ms.Group, 0) // some may be on disk
		b.table.loadChanged(ms.Group)
	}
	b.beginMove(w, from)
	defer b.endMove(w)
	for _, d := range from.Withdraw(func(share string) bool { return served[share] }) {
		if b.place(d, true) != placed {
			b.putBack(w, from, d)
		}
	}
	for _, ms := range memberships {
		ms.checkHolding()
	}
}

func (t *Table) anyOnline(g *Group) bool {
	for _, as := range t.survey(g, g.online(0), 0) {
		if as.Online {
			return true
		}
	}
	return false
}

// placing is what became of a job that was offered to its group again.
type placing int

const (
	placed   placing = iota
	refused          // by the member that was chosen, and counted there
	unplaced         // no member qualifies
)

// place offers a job to its group, or only to those who are online. The caller holds the read lock.
func (b *Balancer) place(d message.Delivery, onlineOnly bool) placing {
	g, now := b.table.groups[d.Via.Share], time.Now()
	if g == nil {
		return unplaced
	}
	switch to, as, ok := b.chooseForMove(g, d, now); {
	case !ok || onlineOnly && !as.Online:
		return unplaced
	case b.pass(to, d, now):
		return placed
	default:
		return refused
	}
}

// pass gives a member a job that another has had, or gives it up. It returns false if the member has no room.
func (b *Balancer) pass(to member, d message.Delivery, now time.Time) bool {
	if d.Via.Tries >= mostTries {
		b.table.Ledger.Drop(stats.Abandoned, d.Level, d.Sender)
		return true
	}
	before := len(b.jobs)
	accepted := b.give(to, d.Message, d.Via.Tries, now)
	if len(b.jobs) > before {
		b.jobs[before].Delivery = d
	}
	return accepted
}

// addressee returns the member here that another node chose for a job, if it may still have it.
func (g *Group) addressee(d message.Delivery) (member, bool) {
	i := slices.IndexFunc(g.memberships, func(ms *Membership) bool { return ms.worker.id == d.Via.Member && ms.Wants(d.Message) })
	if i < 0 {
		return member{}, false
	}
	return member{Membership: g.memberships[i]}, true
}

// reassign offers a job to its group again, and tells whether it was taken or counted as dropped.
// If another node meant it for a member here that has since left or been reserved, that one is
// still the last resort: the publisher has been told of success. The caller holds the read lock.
func (b *Balancer) reassign(d message.Delivery) bool {
	g := b.table.groups[d.Via.Share]
	if g == nil {
		return false
	}
	b.table.loadChanged(g) // the other node counts the job as waiting until it hears
	meant, known := g.addressee(d)
	outcome := b.place(d, known)
	if outcome != placed && known {
		b.give(meant, d.Message, d.Via.Tries, time.Now())
		return true
	}
	return outcome != unplaced
}
