package group

import (
	"slices"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/stats"
)

// In a replicated cluster the queues of persistent members are in a log. The choice of a member is
// made here as ever, and is then noted as a Job for that log to carry out. A table has such
// a member only while it is connected.

// Log is the replicated log. None of its own methods waits.
type Log interface {
	Reservations
	// Available tells whether an entry has a chance.
	Available() bool
	// Groups returns the whole filters of the groups with persistent members that a message matches.
	Groups(m *message.Message) []string
	// Holder returns the id of such a member, other than some, in whose queue a job can wait, or "".
	Holder(share string, m *message.Message, except []string) string
	// Keep queues an orphan for such a member.
	Keep(Job)
}

// Keeper has the queue of one persistent member.
type Keeper interface {
	// BeginMove holds back the removal of jobs from the queue, and keeps other moves out.
	BeginMove()
	// EndMove has each job leave the queue and reach its new member in one step.
	EndMove([]Job)
	// OnJob names who is told of each job that the log brings. That never waits.
	OnJob(func())
}

// Job is the choice of a member.
type Job struct {
	message.Delivery        // as the last member had it, if it moves
	Share            string // the group's whole filter
	Member           string // empty if the log has nothing to deliver
	Clean            bool   // the member's queue is not in the log, but on Node
	Node             string // empty for this one

	local *Worker
}

// Settle follows once the log has carried out a job, or never will.
func (j *Job) Settle() {
	if j.local != nil {
		j.local.coming.Add(-1)
	}
}

// noting says which choices a balancer leaves to the log.
type noting uint8

const (
	noteNone       noting = iota
	notePersistent        // of a new message
	noteAll               // of jobs that leave a persistent member
)

// Replicate must precede the first Join.
func (t *Table) Replicate(log Log) { t.log = log }

// Keep notes that the log has a worker's queue, before it joins a group.
func (t *Table) Keep(w *Worker, keeper Keeper) {
	w.keeper = keeper
	keeper.OnJob(func() { t.arrived(w) })
}

// arrived does for a job from the log what give does for any other.
func (t *Table) arrived(w *Worker) {
	w.arrival.after(0, func() {
		lock := t.ReadLock()
		lock.Lock()
		defer lock.Unlock()
		for _, ms := range w.memberships {
			if t.loadChanged(ms.Group); w.queue.Load(len(t.Ledger.Levels)-1).Room < 0 {
				t.unbalance(ms.Group, 0)
			}
		}
	})
}

// TierOf returns the tier to which a message is narrowed, or "".
func TierOf(m *message.Message) string {
	steering, _ := parseSteering(m.Properties)
	return steering.Tier
}

// logged needs the group's lock.
func (m member) logged() bool { return m.worker.keeper != nil || m.remote != nil && m.remote.Logged }

// Keyed tells whether the message in hand asks for a reservation or a release.
func (b *Balancer) Keyed() bool { return b.Steering.reserve != "" || b.releasing != nil }

func (t *Table) inMinority() bool { return t.log != nil && !t.log.Available() }

// BeginLogged has Deal note its choices until EndLogged.
func (b *Balancer) BeginLogged() { b.noting = notePersistent }

// EndLogged returns them, with one for each of the Log's groups that Deal has not seen.
func (b *Balancer) EndLogged(m *message.Message, shares []string) (jobs []Job) {
	for _, share := range shares {
		if !slices.ContainsFunc(b.jobs, func(j Job) bool { return j.Share == share }) && !b.noteOffline(share, nil, m) {
			b.dropUndealt(m)
		}
	}
	return b.takeNoted()
}

func (b *Balancer) takeNoted() (jobs []Job) {
	jobs, b.jobs, b.noting = b.jobs, nil, noteNone
	return jobs
}

func (b *Balancer) dropUndealt(m *message.Message) {
	if b.noting == noteNone || !b.Keyed() || !b.table.inMinority() { // or else it is counted as refused
		b.table.Ledger.Drop(stats.NoMember, m.Level, m.Sender)
	}
}

// noteGroup begins a group's Job. If no connected member qualifies, it tells whether an offline one takes it.
func (b *Balancer) noteGroup(g *Group, m *message.Message, online bool) (taken bool) {
	if online {
		b.jobs = append(b.jobs, Job{Share: g.filter})
		return false
	}
	return b.noteOffline(g.filter, g, m)
}

func (b *Balancer) noteOffline(share string, g *Group, m *message.Message) (taken bool) {
	job := Job{Share: share, Member: b.table.holder(share, g, m, &b.Steering)}
	b.jobs = append(b.jobs, job)
	return job.Member != ""
}

// holder returns a persistent member for a job that no connected member of
// its group qualifies for, or "". Unless the group is nil, the caller holds the read lock.
func (t *Table) holder(share string, g *Group, m *message.Message, steering *Steering) string {
	if id := t.awaited(share, m, steering); id != "" || steering.needsOnline() {
		return id
	}
	var unqualified []string
	if g != nil {
		for _, as := range t.survey(g, g.online(0), m.Level) {
			if as.Online {
				unqualified = append(unqualified, as.ID)
			}
		}
	}
	return t.log.Holder(share, m, unqualified)
}

// keepOrphan tells whether an offline persistent member takes an orphan. The caller holds the read lock.
func (t *Table) keepOrphan(d message.Delivery) bool {
	if t.log == nil || d.QoS == 0 || d.Via.Tries >= mostTries || !t.log.Available() {
		return false
	}
	steering, _ := t.steering(d.Message)
	steering.ReserveNone()
	job := Job{Delivery: d, Share: d.Via.Share, Member: t.holder(d.Via.Share, t.groups[d.Via.Share], d.Message, &steering)}
	if job.Member != "" {
		t.log.Keep(job)
	}
	return job.Member != ""
}

// note leaves a delivery to the log, if that is its way. The caller holds the group's lock.
func (b *Balancer) note(to member, d message.Delivery) (noted bool) {
	logged := to.logged() && d.QoS > 0
	if b.noting == noteNone || b.noting == notePersistent && !logged || d.Message.QoS == 0 {
		return false
	}
	job := Job{Share: to.Group.filter, Member: to.worker.id, Clean: !logged}
	switch {
	case to.remote != nil:
		job.Member, job.Node = to.remote.ID, to.worker.node.Name()
	case to.worker.node != nil: // its members have not been described yet
		job.Node = to.worker.node.Name()
	default:
		job.local = to.worker
		to.worker.coming.Add(1)
	}
	if b.noting == notePersistent {
		b.jobs[len(b.jobs)-1] = job
	} else {
		b.jobs = append(b.jobs, job)
	}
	return true
}
