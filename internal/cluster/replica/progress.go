package replica

import (
	"github.com/priomq/priomq/internal/cluster/replica/machine"
)

// mostProgress bounds the deliveries that one command tells of.
const mostProgress = 4096

// openProgress is a journal's Progress command, which grows for as long as it waits for a batch.
type openProgress struct {
	machine.Progress
	seals    uint64   // of the proposals, when it joined them
	released []uint64 // the journal's held orders that it removes
}

// The caller of these methods holds journal.mu.

func (j *journal) proposeSent(order uint64, flight machine.Flight) {
	j.extendProgress(func(p *openProgress) { p.Sent = append(p.Sent, machine.Sent{Order: order, Flight: flight}) })
}

func (j *journal) proposeRemoval(order uint64, level int, size int64) {
	j.extendProgress(func(p *openProgress) {
		if len(p.Sent) > 0 && p.Sent[0].Order == order { // the log need not hear that it was sent
			p.Sent = p.Sent[1:]
		}
		p.Removed = append(p.Removed, machine.Removed{Order: order, Level: level, Size: size})
		if _, held := j.held[order]; held {
			p.released = append(p.released, order)
		}
	})
}

func (j *journal) extendProgress(extend func(*openProgress)) {
	r := j.replica
	r.mu.Lock()
	defer r.mu.Unlock()
	if p := j.progress; p == nil || p.seals != r.proposals.seals || len(p.Sent)+len(p.Removed) >= mostProgress {
		j.progress = j.newProgress()
	}
	extend(j.progress)
}

// newProgress needs Replica.mu too.
func (j *journal) newProgress() *openProgress {
	p := &openProgress{Progress: machine.Progress{Epoch: j.epoch}, seals: j.replica.proposals.seals}
	j.replica.add(proposal{command: &p.Progress, applied: func(*machine.Outcome) {
		j.mu.Lock()
		defer j.mu.Unlock()
		for _, order := range p.released {
			delete(j.held, order)
		}
	}}, false)
	return p
}
