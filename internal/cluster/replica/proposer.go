package replica

import (
	"context"
	"math/rand/v2"
	"time"

	"github.com/priomq/priomq/internal/cluster"
	"github.com/priomq/priomq/internal/cluster/replica/machine"
	"github.com/priomq/priomq/internal/router"
)

// crowded is how many bytes may wait for the log before publishers should.
const crowded = 8 << 20

// propose queues a command. It never waits.
func (r *Replica) propose(p proposal) { r.enqueue(p, false) }

func (r *Replica) enqueue(p proposal, urgent bool) {
	r.mu.Lock()
	refused := p.abandoned != nil && r.quorum.lost
	if !refused {
		r.add(p, urgent)
	}
	if r.mu.Unlock(); refused {
		p.abandoned(false)
	}
}

// add is enqueue for a caller that holds mu.
func (r *Replica) add(p proposal, urgent bool) {
	r.proposals.add(p, urgent)
	r.noteState()
	cluster.Notify(r.work)
}

// noteState copies what publishers read without the lock. The caller holds mu.
func (r *Replica) noteState() {
	r.available.Store(!r.quorum.lost)
	r.behind.Store(r.quorum.behind())
	r.crowded.Store(r.proposals.bytes > crowded)
}

// resend has the batches that are not yet applied submitted again.
func (r *Replica) resend() {
	r.rewound.Store(true)
	cluster.Notify(r.work)
}

// submit hands the batches to the leader, until the replica closes.
func (r *Replica) submit() {
	for r.ctx.Err() == nil {
		if batch := r.nextBatch(); batch == nil {
			select {
			case <-r.work:
			case <-r.ctx.Done():
			}
		} else if !r.log.Submit(batch.Encode()) {
			r.rewound.Store(true)
			time.Sleep(tickPause / 10)
		}
	}
}

func (r *Replica) nextBatch() *machine.Batch {
	if r.log.Leader() == "" {
		return nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.rewound.Swap(false) {
		r.proposals.rewind()
	}
	number, commands := r.proposals.next()
	if commands == nil {
		return nil
	}
	return &machine.Batch{Node: r.options.Name, Run: r.run, Number: number, Time: time.Now(), NewestState: router.NewestState(), Limits: r.options.Limits, Commands: commands}
}

// settle returns the proposals of a batch that is being applied, if it is of this run.
func (r *Replica) settle(b *machine.Batch) []proposal {
	r.mu.Lock()
	defer r.mu.Unlock()
	if b.Node != r.options.Name || b.Run != r.run {
		return nil
	}
	defer r.noteState()
	r.quorum.progress()
	cluster.Notify(r.work)
	return r.proposals.settle()
}

// watchQuorum is one tick.
func (r *Replica) watchQuorum() {
	led := r.log.Leader() != ""
	r.mu.Lock()
	verdict := r.quorum.tick(led, r.proposals.bytes > 0)
	r.noteState()
	r.mu.Unlock()
	switch verdict {
	case resend:
		r.resend()
	case giveUp:
		r.options.Log.Warn().Msg("no quorum: QoS 0 and clean sessions go on, and what must be replicated is refused until a majority of the voters is in reach")
		r.abandon()
		r.join()
	case carryOn:
	}
}

func (r *Replica) abandon() {
	r.mu.Lock()
	notices := r.proposals.abandon()
	r.noteState()
	r.mu.Unlock()
	for _, notice := range notices {
		notice()
	}
}

// join tells the cluster that this node serves clients. Once that is applied here, the node has caught up.
func (r *Replica) join() {
	r.mu.Lock()
	defer r.mu.Unlock()
	defer r.noteState()
	if r.quorum.joined = false; r.joining {
		return
	}
	r.joining = true
	r.add(proposal{command: &machine.Up{}, applied: func(*machine.Outcome) {
		r.mu.Lock()
		r.joining, r.quorum.joined = false, true
		r.noteState()
		r.mu.Unlock()
		r.options.Log.Info().Msg("this node has a quorum, and has caught up")
		r.registerAll()
	}}, false)
}

// Joined tells whether this node has a quorum and has caught up.
func (r *Replica) Joined() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.quorum.joined
}

// startRun begins anew, for when what became of the batches so far cannot be known.
// The first batch ends the connections of the run before.
func (r *Replica) startRun() {
	r.alarms.mu.Lock()
	r.mu.Lock()
	notices := r.proposals.abandon()
	r.run, r.proposals, r.joining = rand.Uint64()|1, proposals{seals: r.proposals.seals + 1}, false
	r.alarms.run, r.alarms.numbered = r.run, 0
	r.mu.Unlock()
	r.alarms.mu.Unlock()
	for _, notice := range notices {
		notice()
	}
	for _, c := range r.allConnections() {
		c.orphan()
	}
	r.join()
}

// flush waits, for a bounded time, until the commands so far are applied here.
func (r *Replica) flush(limit time.Duration) {
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	_ = r.carryOut(ctx, &machine.Check{})
}
