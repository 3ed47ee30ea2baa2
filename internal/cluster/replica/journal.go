package replica

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/priomq/priomq/control"
	"github.com/priomq/priomq/internal/cluster/replica/machine"
	"github.com/priomq/priomq/internal/group"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/stats"
	"github.com/priomq/priomq/internal/store"
)

// journal joins a connected session's outbox to the log: it is that outbox's control.Journal,
// and the session's router.Keeper. It reads from this node's copy, and writes by commands.
type journal struct {
	connection *connection
	replica    *Replica
	epoch      uint64
	session    *machine.Session
	queue      *store.Session
	present    bool
	marks      map[string]message.Mark // until the outbox takes them
	caughtUp   uint64                  // guarded by alarms.mu; one more than the session's Changes if it has had all early alarms

	opening sync.Mutex
	resumed *machine.Resumption // nil once the outbox is open; kept up to date until then
	flights []message.Stored
	outbox  *control.Outbox
	push    control.PushStored
	arrived func()
	meets   func(*group.Only) bool

	moving sync.Mutex // from BeginMove to EndMove

	mu sync.Mutex
	// confirmed is an order that the machine has reached. The outbox's own stay within a step of it.
	confirmed uint64
	adding    int                 // Add commands on their way
	held      map[uint64]struct{} // orders that the store has, and the outbox must not read from it
	early     earlyEntries
	progress  *openProgress        // or nil
	pending   []store.Subscription // on their way into the log

	withholding bool
	withheld    map[jobKey]uint64 // the orders of the jobs that have left the outbox during a move
}

func newJournal(c *connection, epoch uint64, o *machine.Outcome) *journal {
	resumed := c.replica.machine().Resume(o.Session)
	return &journal{
		connection: c, replica: c.replica, epoch: epoch, session: o.Session, queue: resumed.Queue, present: o.Present,
		marks: resumed.Marks, resumed: &resumed, confirmed: resumed.LastOrder, held: map[uint64]struct{}{},
	}
}

// readFlights fetches the deliveries that the last connection left unacknowledged.
func (j *journal) readFlights() error {
	flights := j.resumed.Flights
	for _, order := range slices.Sorted(maps.Keys(flights)) {
		for level := range j.replica.node.Levels() {
			page, _, err := j.queue.Read(level, message.Span{First: order, Last: order}, 1)
			if err != nil {
				return err
			}
			for _, stored := range page {
				stored.ID, stored.Released = flights[order].PacketID, flights[order].Released
				j.flights, j.held[order] = append(j.flights, stored), struct{}{}
			}
		}
	}
	return nil
}

// Open implements router.Keeper.
func (j *journal) Open(outbox *control.Outbox) ([]store.Subscription, []uint16) {
	j.opening.Lock()
	defer j.opening.Unlock()
	resumed, waiting := j.resumed, make([]message.Span, len(j.resumed.Queued))
	for level, count := range resumed.Queued {
		waiting[level] = message.Span{First: 1, Last: resumed.LastOrder, Count: count}
	}
	for _, flight := range j.flights {
		waiting[flight.Level].Count--
	}
	outbox.Keep(j, j.flights, waiting, resumed.LastOrder)
	j.outbox, j.resumed, j.flights = outbox, nil, nil
	return resumed.Subscriptions, resumed.Unreleased
}

// OnAdd is called by the outbox's Keep.
func (j *journal) OnAdd(push control.PushStored) { j.push = push }

// OnLoss implements control.Journal. The log loses nothing of a connection that still has its session.
func (*journal) OnLoss(func(int, []uint64)) {}

// deliver queues what the log has brought.
func (j *journal) deliver(order uint64, d message.Delivery, wakes *control.Wakes) {
	j.opening.Lock()
	defer j.opening.Unlock()
	if j.outbox != nil {
		j.push(d, func(uint64) uint64 { return order }, time.Now(), wakes)
		j.noteJob(d)
	} else {
		j.resumed.LastOrder = order
		j.resumed.Queued[d.Level]++
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	j.confirmed = max(j.confirmed, order)
}

// HasRoom tells the outbox whether a lossless message need not wait.
func (j *journal) HasRoom(d message.Delivery) bool {
	return j.replica.machine().HasRoom(j.session, d.Message, j.replica.options.Limits)
}

// Add implements control.Journal, for a delivery that this node has made, such as a retained message.
func (j *journal) Add(order uint64, d message.Delivery) (refusal stats.Reason, ok bool) {
	j.mu.Lock()
	defer j.mu.Unlock()
	switch {
	case !j.replica.Available():
		return stats.NoQuorum, false
	case order >= j.confirmed+machine.OrderStep || !d.Awaited && !j.HasRoom(d):
		return stats.DiskFull, false
	}
	j.adding, j.progress = j.adding+1, nil // what becomes of it must follow it
	j.replica.propose(proposal{command: &machine.Add{Epoch: j.epoch, Order: order, Delivery: d}, bytes: d.Cost(), applied: func(*machine.Outcome) {
		j.mu.Lock()
		defer j.mu.Unlock()
		j.adding, j.confirmed = j.adding-1, max(j.confirmed, order)
	}})
	return 0, true
}

// Sent implements control.Journal.
func (j *journal) Sent(order uint64, id uint16, released bool) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if e := j.early.byOrder[order]; e != nil {
		e.packetID, order = id, e.logged
	}
	if order != 0 {
		j.proposeSent(order, machine.Flight{PacketID: id, Released: released})
	}
}

// Marks lets the outbox's marks of state messages outlive the connection.
func (j *journal) Marks() (stored map[string]message.Mark, record func(string, message.Mark)) {
	stored, j.marks = j.marks, nil
	return stored, func(key string, mark message.Mark) {
		j.mu.Lock()
		defer j.mu.Unlock()
		j.progress = nil // the removal of its message must follow it
		j.replica.propose(proposal{command: &machine.Mark{Epoch: j.epoch, Key: key, Mark: mark}, bytes: len(key)})
	}
}

// Remove implements control.Journal. The outbox calls Forget in its place.
func (*journal) Remove(int, uint64, bool) {}

// Forget removes a delivery.
func (j *journal) Forget(order uint64, d message.Delivery) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if e := j.early.remove(order); e != nil {
		order = e.logged
	}
	if order != 0 && !j.withhold(order, d) {
		j.proposeRemoval(order, d.Level, store.EntrySize(d.Message))
	}
}

// Sync implements control.Journal. If the connection has lost its session, it returns only when that
// has left: what follows a Sync must never reach the client unless the next connection will know of it.
func (j *journal) Sync() {
	j.awaitMove()
	holds := make(chan struct{})
	j.replica.propose(proposal{command: &machine.Check{Epoch: j.epoch}, applied: func(o *machine.Outcome) {
		if !o.Stale {
			close(holds)
		}
	}})
	select {
	case <-holds:
	case <-j.connection.left:
	}
}

// Read implements control.Journal.
func (j *journal) Read(level int, span message.Span, bytes int) ([]message.Stored, uint64, error) {
	j.mu.Lock()
	held, adding := maps.Clone(j.held), j.adding > 0
	j.mu.Unlock()
	if adding {
		j.Sync()
	}
	j.queue.Sync() // the file may still have what has been removed
	page, through, err := j.queue.Read(level, span, bytes)
	if err != nil {
		return nil, 0, err
	}
	page = slices.DeleteFunc(page, func(stored message.Stored) bool {
		_, skipped := held[stored.Order]
		return skipped
	})
	j.mu.Lock()
	defer j.mu.Unlock()
	for order, e := range j.early.byOrder {
		if level == 0 && span.First <= order && order <= through {
			page = append(page, message.Stored{Delivery: e.delivery, Order: order})
		}
	}
	slices.SortFunc(page, func(a, b message.Stored) int { return cmp.Compare(a.Order, b.Order) })
	return page, through, nil
}
