package replica

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/priomq/priomq/internal/cluster/replica/machine"
	"github.com/priomq/priomq/internal/group"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/router"
	"github.com/priomq/priomq/internal/store"
)

// Package group chooses the member for a job, and the log carries its choice out.

// Groups implements group.Log.
func (r *Replica) Groups(m *message.Message) []string { return r.machine().Groups(m) }

// Holder implements group.Log. It prefers a member that has room, and skips those that are reserved.
func (r *Replica) Holder(share string, m *message.Message, except []string) string {
	now := time.Now()
	id, _ := r.holder(share, m, func(to machine.Recipient) bool {
		return to.Reserved.Holds(now) || slices.Contains(except, to.Header.ID)
	})
	return id
}

func (r *Replica) holder(share string, m *message.Message, skip func(machine.Recipient) bool) (id string, full bool) {
	sessions, restricted := r.machine(), r.restricted()
	roomy := sessions.Member(share, m, rand.Uint64N(1<<32), func(to machine.Recipient) bool {
		if skip(to) || restricted && !r.mayRead(to, m) {
			return false
		}
		id = to.Header.ID
		return sessions.HasRoom(to.Session, m, r.options.Limits)
	})
	return id, id != roomy
}

// Keep implements group.Log.
func (r *Replica) Keep(job group.Job) {
	r.Append(router.Entry{Message: job.Message, Jobs: []group.Job{job}, OnlyJobs: true})
}

// groupsHaveRoom is false if all the persistent members of some group are full.
func (r *Replica) groupsHaveRoom(m *message.Message) bool {
	return !slices.ContainsFunc(r.Groups(m), func(share string) bool {
		_, full := r.holder(share, m, func(machine.Recipient) bool { return false })
		return full
	})
}

// choice returns a job as the log holds it.
func (r *Replica) choice(job *group.Job) machine.Job {
	choice := machine.Job{Share: job.Share, Member: job.Member}
	if job.Clean {
		choice.Node = cmp.Or(job.Node, r.options.Name)
	}
	if job.Via != nil {
		choice.Tries = job.Via.Tries
	}
	return choice
}

func (r *Replica) choices(jobs []group.Job) (all []machine.Job) {
	for i := range jobs {
		all = append(all, r.choice(&jobs[i]))
	}
	return all
}

func settleAll(jobs []group.Job) {
	for i := range jobs {
		jobs[i].Settle()
	}
}

// handOut gives jobs to the members with clean sessions on this node. Those of an earlier run have gone.
func (e *effects) handOut(handouts []machine.Handout) {
	for _, h := range handouts {
		node, _ := e.machine().Node(h.Node)
		e.mu.Lock()
		own := h.Node == e.options.Name && node.Run == e.run
		if e.mu.Unlock(); own {
			_ = e.publisher.Jobs.Steer(h.Delivery.Message) // its first node has judged it
			e.publisher.Jobs.Accept(h.Delivery)
			e.publisher.Commit()
			e.publisher.Jobs.Finish()
		}
	}
}

// shareOf returns the group of a job, or "" for any other delivery.
func shareOf(d message.Delivery) string {
	if d.Via == nil {
		return ""
	}
	return d.Via.Share
}

// jobKey tells one outbox's jobs apart.
type jobKey struct {
	*message.Message
	share string
}

// OnJob implements group.Keeper.
func (j *journal) OnJob(arrived func()) { j.arrived = arrived }

// noteJob follows a push into the outbox.
func (j *journal) noteJob(d message.Delivery) {
	if shareOf(d) != "" {
		j.arrived()
	}
}

// BeginMove implements group.Keeper.
func (j *journal) BeginMove() {
	j.moving.Lock()
	j.mu.Lock()
	defer j.mu.Unlock()
	j.withholding = true
}

// withhold keeps a job's removal for EndMove, if a move is under way. It needs mu.
func (j *journal) withhold(order uint64, d message.Delivery) bool {
	key := jobKey{d.Message, shareOf(d)}
	if !j.withholding || key.share == "" || j.withheld[key] != 0 {
		return false
	}
	if j.withheld == nil {
		j.withheld = map[jobKey]uint64{}
	}
	j.withheld[key] = order
	return true
}

// EndMove implements group.Keeper.
func (j *journal) EndMove(jobs []group.Job) {
	defer j.moving.Unlock()
	j.mu.Lock()
	defer j.mu.Unlock()
	for i := range jobs {
		job := &jobs[i]
		key := jobKey{job.Message, job.Share}
		move := &machine.Move{Epoch: j.epoch, Order: j.withheld[key], Delivery: job.Delivery, To: j.replica.choice(job)}
		delete(j.withheld, key)
		j.replica.propose(proposal{command: move, bytes: job.Cost(), applied: func(*machine.Outcome) {
			job.Settle()
			j.mu.Lock()
			defer j.mu.Unlock()
			delete(j.held, move.Order)
		}})
	}
	for key, order := range j.withheld { // acknowledged meanwhile, or given up
		j.proposeRemoval(order, key.Level, store.EntrySize(key.Message))
	}
	j.withholding, j.withheld = false, nil
}

// awaitMove returns once no earlier removal is withheld.
func (j *journal) awaitMove() {
	j.moving.Lock()
	defer j.moving.Unlock()
}
