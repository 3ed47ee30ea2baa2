package replica

import (
	"slices"

	"github.com/priomq/priomq/internal/cluster/replica/machine"
)

const (
	batchBytes = 256 << 10
	// window is how many batches with ordinary commands may be on their way. What comes meanwhile
	// forms the next, so batches need no timer. Urgent batches do not count, or a stream of alarms would shut it.
	window = 2
	// urgentWindow is how many batches of any kind may be ahead of an urgent command.
	urgentWindow = 8
	// commandBytes is about what a command takes, without its message.
	commandBytes = 64
)

// proposal is a command on its way into the log.
type proposal struct {
	command machine.Command
	bytes   int // of its message
	// applied, unless nil, is called by the applying goroutine.
	applied func(*machine.Outcome)
	// abandoned is called instead if there is no quorum in time. In doubt, the command may yet be
	// applied. If abandoned is nil, the command waits for as long as it takes.
	abandoned func(inDoubt bool)
}

func (p *proposal) size() int { return commandBytes + p.bytes }

// proposals gathers one run's commands into numbered batches, and keeps each until it is applied.
// It does no I/O, and needs a lock around it.
type proposals struct {
	urgent, waiting []proposal
	sealed          [][]proposal // the batches after the one that was applied last
	ordinary        []uint64     // the numbers of those among them that have ordinary commands
	applied         uint64
	submitted       int    // how many of the sealed ones the leader should have
	bytes           int    // of all
	seals           uint64 // rises whenever commands leave the waiting ones
}

// add queues a command. An urgent one overtakes, so it must not depend on those before it.
func (q *proposals) add(p proposal, urgent bool) {
	if q.bytes += p.size(); urgent {
		q.urgent = append(q.urgent, p)
	} else {
		q.waiting = append(q.waiting, p)
	}
}

// next returns the batch to submit now, or no commands.
func (q *proposals) next() (number uint64, commands []machine.Command) {
	if q.submitted == len(q.sealed) && !q.seal() {
		return 0, nil
	}
	batch := q.sealed[q.submitted]
	commands = make([]machine.Command, len(batch))
	for i := range batch {
		commands[i] = batch[i].command
	}
	q.submitted++
	return q.applied + uint64(q.submitted), commands
}

func (q *proposals) seal() bool {
	room := batchBytes
	var batch []proposal
	if len(q.sealed) < urgentWindow {
		batch = take(&q.urgent, &room)
	}
	if len(q.ordinary) < window && len(q.waiting) > 0 && room > 0 {
		batch, q.seals = append(batch, take(&q.waiting, &room)...), q.seals+1
		q.ordinary = append(q.ordinary, q.applied+uint64(len(q.sealed))+1)
	}
	if len(batch) > 0 {
		q.sealed = append(q.sealed, batch)
	}
	return len(batch) > 0
}

// take removes the first proposals of a list, until they have used up the room.
func take(from *[]proposal, room *int) []proposal {
	n := 0
	for ; n < len(*from) && *room > 0; n++ {
		*room -= (*from)[n].size()
	}
	taken := slices.Clone((*from)[:n])
	clear((*from)[:n])
	*from = (*from)[n:]
	return taken
}

// rewind has every sealed batch submitted again.
func (q *proposals) rewind() { q.submitted = 0 }

// settle removes and returns the oldest batch, which is being applied.
func (q *proposals) settle() []proposal {
	batch := q.sealed[0]
	q.sealed[0], q.sealed = nil, q.sealed[1:]
	q.applied, q.submitted = q.applied+1, max(q.submitted-1, 0)
	if len(q.ordinary) > 0 && q.ordinary[0] == q.applied {
		q.ordinary = q.ordinary[1:]
	}
	for i := range batch {
		q.bytes -= batch[i].size()
	}
	return batch
}

// abandon withdraws the commands that do not wait for ever, and returns the calls that tell of it.
// A sealed one leaves its place, as the log may hold the batch in either form.
func (q *proposals) abandon() (notices []func()) {
	withdraw := func(p proposal, inDoubt bool) bool {
		if p.abandoned != nil {
			q.bytes, notices = q.bytes-p.size(), append(notices, func() { p.abandoned(inDoubt) })
		}
		return p.abandoned != nil
	}
	for _, batch := range q.sealed {
		for i := range batch {
			if withdraw(batch[i], true) {
				batch[i] = proposal{command: &machine.Check{}}
				q.bytes += batch[i].size()
			}
		}
	}
	q.urgent = slices.DeleteFunc(q.urgent, func(p proposal) bool { return withdraw(p, false) })
	q.waiting = slices.DeleteFunc(q.waiting, func(p proposal) bool { return withdraw(p, false) })
	return notices
}
