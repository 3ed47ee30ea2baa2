package replica

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/priomq/priomq/internal/cluster/replica/machine"
	"github.com/priomq/priomq/internal/group"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/store"
)

// No node has an outbox for an offline member, so the leader reads its jobs from its own copy, and moves them.

const (
	jobPage = 256 << 10
	// endedPatience is how long the jobs of a session that has ended wait for a member that qualifies.
	endedPatience = time.Minute
	// A search that moves nothing is followed by a pause so many times as long, so that it takes a small part of the time.
	idleFactor = 10
)

// search is how far the leader has read the queue of one offline session.
type search struct {
	read     []uint64 // the last order, by level
	left     []string // the groups of the jobs that it has had to leave there
	unserved []string // the groups that have had no connected member
	whole    bool     // it has been through the queue once
	moved    time.Time
	took     time.Duration // since it last began
	restart  time.Time     // zero until it has reached the end with jobs left
}

// moveStranded runs until the replica closes.
func (r *Replica) moveStranded() {
	searches := map[uint64]*search{}
	for pause := tickPause; ; {
		select {
		case <-time.After(pause):
		case <-r.ctx.Done():
			return
		}
		earlier, began, busy := searches, time.Now(), false
		if searches = map[uint64]*search{}; r.log.Leader() == r.options.Name && r.Joined() && r.imported() {
			for _, epoch := range r.machine().Stranded() {
				s := earlier[epoch]
				if s == nil {
					s = &search{read: make([]uint64, r.node.Levels()), moved: began}
				}
				searches[epoch] = s
				busy = r.ctx.Err() == nil && r.advance(epoch, s) || busy
			}
		}
		if pause = max(tickPause, min(idleFactor*time.Since(began), time.Second)); busy {
			pause = 0
		}
	}
}

// advance moves the jobs of a session's next page, most urgent first, and tells whether it has got further.
func (r *Replica) advance(epoch uint64, s *search) bool {
	b, offline := r.machine().JobQueue(epoch)
	groups := r.router.Groups()
	switch {
	case !offline:
		return false
	case b.Ended || !s.whole || slices.ContainsFunc(s.left, groups.Served):
	case !slices.ContainsFunc(b.Subscriptions, func(sub store.Subscription) bool { return groups.Served(sub.Filter) }):
		return false
	}
	began := time.Now()
	if !s.restart.IsZero() && began.After(s.restart) {
		s.rewind()
	}
	for level, count := range b.Queued {
		if count > 0 && s.read[level] < b.LastOrder {
			defer func() { s.took += time.Since(began) }()
			return r.movePage(&b, level, s)
		}
	}
	switch s.whole = true; {
	case b.Ended && (!slices.ContainsFunc(s.left, r.hasMembers) || time.Since(s.moved) > endedPatience):
		_ = r.carryOut(r.ctx, &machine.Delete{Epoch: epoch}) // or the next search tries again
	case len(s.left) > 0 && s.restart.IsZero():
		s.restart = began.Add(tickPause + idleFactor*s.took)
	}
	return false
}

func (s *search) rewind() {
	clear(s.read)
	s.left, s.unserved, s.whole, s.took, s.restart = nil, nil, false, 0, time.Time{}
}

func (r *Replica) hasMembers(share string) bool {
	return r.router.Groups().Served(share) || r.machine().HasGroup(share)
}

func (r *Replica) movePage(b *machine.JobQueue, level int, s *search) bool {
	waiting, through, err := r.readJobs(b, message.Span{First: s.read[level] + 1, Last: b.LastOrder}, level)
	if err != nil {
		return false
	}
	groups := r.router.Groups()
	for _, d := range waiting {
		if share := d.Via.Share; !slices.Contains(s.unserved, share) && !groups.Served(share) {
			s.unserved = append(s.unserved, share)
		}
	}
	jobs, ok := groups.Redeal(waiting, s.unserved)
	if !ok {
		if ok = slices.ContainsFunc(s.unserved, groups.Served); ok { // a member has come, and must get the most urgent first
			s.rewind()
		}
		return ok
	}
	var moves awaited
	seen, next := b.Moved, rand.Uint64N(1<<62)+1
	for i, d := range waiting {
		job := jobs[i]
		if job == nil && b.Ended {
			if id := r.Holder(d.Via.Share, d.Message, nil); id != "" && r.NodeOf(id) == "" {
				job = &group.Job{Delivery: d.Delivery, Share: d.Via.Share, Member: id}
			}
		}
		if job != nil {
			defer job.Settle()
			move := &machine.Move{Epoch: b.Epoch, Seen: seen, Next: next, Order: d.Order, Delivery: d.Delivery, To: r.choice(job)}
			moves.propose(r, move, d.Cost(), nil)
			seen, next = next, next+1
		} else if !slices.Contains(s.left, d.Via.Share) {
			s.left = append(s.left, d.Via.Share)
		}
	}
	if len(moves.answers) > 0 {
		if moves.wait(r.ctx) != nil {
			return false
		}
		s.moved = time.Now()
	}
	s.read[level] = through
	return true
}

// readJobs returns those of a page that may move. A QoS 2 delivery that has begun may not.
func (r *Replica) readJobs(b *machine.JobQueue, span message.Span, level int) (jobs []message.Stored, through uint64, err error) {
	var page []message.Stored
	err = r.state.withDisk(func(*store.Store) (err error) {
		b.Queue.Sync() // the file may still have what has been removed
		page, through, err = b.Queue.Read(level, span, jobPage)
		return err
	})
	for _, d := range page {
		_, sent := b.Flights[d.Order]
		if shareOf(d.Delivery) == "" || sent && d.QoS == 2 {
			continue
		}
		if d.Via = (&message.Via{IDs: d.Via.IDs, Share: d.Via.Share, Tries: b.Tries[d.Order]}); sent {
			d.Via.Tries++
		}
		jobs = append(jobs, d)
	}
	return jobs, through, err
}
