package replica

import (
	"hash/maphash"
	"maps"
	"math"
	"slices"

	"github.com/priomq/priomq/internal/cluster/replica/machine"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/router"
	"github.com/priomq/priomq/internal/stats"
	"github.com/priomq/priomq/internal/store"
)

const importPageBytes = 128 << 10

// copySessions returns nil once the log has all of some detached sessions.
func (r *Replica) copySessions(sessions []*router.Unreplicated) error {
	var c awaited
	targets := make([]*machine.Resumption, len(sessions))
	for i, s := range sessions {
		bytes := machine.Cost(&s.Header) + 2*int64(len(s.Unreleased))
		for _, sub := range s.Subscriptions {
			bytes += int64(len(sub.Filter))
		}
		command := &machine.Import{Epoch: r.epochs.Add(1), Tier: r.router.Groups().Tier(), Header: s.Header, Subscriptions: s.Subscriptions, Unreleased: s.Unreleased}
		c.propose(r, command, int(bytes), func(o *machine.Outcome) {
			if o.Session != nil {
				targets[i] = new(r.machine().Resume(o.Session))
			}
		})
		if err := c.keepPace(r.ctx); err != nil {
			return err
		}
	}
	err := c.wait(r.ctx)
	for i := 0; err == nil && i < len(sessions); i++ {
		if targets[i] != nil {
			err = r.copyQueue(&c, sessions[i], targets[i])
		}
	}
	if err == nil {
		err = c.wait(r.ctx)
	}
	for i := 0; err == nil && i < len(sessions); i++ {
		if s := sessions[i]; targets[i] == nil { // a later session has its id, and no right to its messages
			err = r.eachPage(s.Flights, s.Queue, s.LastOrder, func(page []message.Stored) error {
				for _, e := range page {
					r.options.Ledger.Drop(stats.SessionEnded, e.Level, s.ID)
				}
				return nil
			})
		}
	}
	return err
}

// copyQueue proposes those of a session's messages that its copy lacks.
func (r *Replica) copyQueue(c *awaited, from *router.Unreplicated, to *machine.Resumption) error {
	if from.LastOrder == 0 {
		return nil
	}
	there, err := r.copiesIn(to)
	if err != nil {
		return err
	}
	err = r.eachPage(from.Flights, from.Queue, from.LastOrder, func(page []message.Stored) error {
		command, bytes := &machine.ImportPage{Epoch: to.Epoch}, 0
		for _, e := range page {
			if e.Order = there.take(e.Delivery); e.Order == 0 || e.ID != 0 {
				command.Entries, bytes = append(command.Entries, e), bytes+e.Cost()
			}
		}
		c.propose(r, command, bytes, nil)
		return c.keepPace(r.ctx)
	})
	if err != nil {
		return err
	}
	marks, err := from.Queue.ReadMarks()
	for keys := range slices.Chunk(slices.Collect(maps.Keys(marks)), importChunk) {
		command, bytes := &machine.ImportPage{Epoch: to.Epoch}, 0
		for _, key := range keys {
			command.Marks, bytes = append(command.Marks, machine.Mark{Key: key, Mark: marks[key]}), bytes+len(key)
		}
		c.propose(r, command, bytes, nil)
	}
	return err
}

// eachPage visits some flights, and then each level of a queue in order.
func (r *Replica) eachPage(flights []message.Stored, queue *store.Session, last uint64, visit func([]message.Stored) error) error {
	for len(flights) > 0 {
		n := 0
		for bytes := 0; n < len(flights) && bytes < importPageBytes; n++ {
			bytes += flights[n].Cost()
		}
		if err := visit(flights[:n]); err != nil {
			return err
		}
		flights = flights[n:]
	}
	for level := range r.node.Levels() {
		for first := uint64(1); first <= last; {
			page, through, err := queue.Read(level, message.Span{First: first, Last: last, Count: math.MaxInt}, importPageBytes)
			if first = through + 1; err == nil && len(page) > 0 {
				err = visit(page)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// copies holds the orders of a queue's messages, by a hash that is the same for a message on all nodes.
// Equal messages of one read share it.
type copies map[uint64][]uint64

var copySeed = maphash.MakeSeed()

func hashOf(d message.Delivery) uint64 {
	return maphash.Bytes(copySeed, d.Payload) + maphash.Comparable(copySeed, struct {
		sender, topic, share string
		received             int64
	}{d.Sender, d.Topic, shareOf(d), d.Received.UnixNano()})
}

func (r *Replica) copiesIn(session *machine.Resumption) (copies, error) {
	all := copies{}
	if slices.Max(session.Queued) == 0 {
		return all, nil
	}
	session.Queue.Sync()
	return all, r.eachPage(nil, session.Queue, session.LastOrder, func(page []message.Stored) error {
		for _, e := range page {
			hash := hashOf(e.Delivery)
			all[hash] = append(all[hash], e.Order)
		}
		return nil
	})
}

// take returns the order of a delivery's copy, or 0. Each copy stands for one delivery.
func (all copies) take(d message.Delivery) uint64 {
	if len(all) == 0 {
		return 0
	}
	hash := hashOf(d)
	orders := all[hash]
	if len(orders) == 0 {
		return 0
	}
	all[hash] = orders[1:]
	return orders[0]
}
