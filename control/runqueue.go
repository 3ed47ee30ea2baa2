package control

import (
	"runtime"
	"sync"
	"time"

	"github.com/priomq/priomq/internal/transport/netpoll"
	"github.com/priomq/priomq/pqueue"
)

// The classes of a turn. An urgent one has control packets or the top level to write.
const (
	urgentTurn = iota
	bulkTurn
	turnClasses
)

const (
	// turnsPerPoll is how many bulk turns are taken between two polls of the network, about
	// a millisecond's worth. With many processors it is turnsPerProcessor for each.
	turnsPerPoll      = 128
	turnsPerProcessor = 32
	// When other work delays a poll, bulk gets a turn more for each turnTime of
	// that delay, up to maxExtraTurns, so that it keeps a share of the processors.
	turnTime      = 20 * time.Microsecond
	maxExtraTurns = 128
)

// task is what waits in a runQueue. Its turn may block.
type task interface{ takeTurn(class int) }

// runQueue gives dispatchers their turns, urgent ones first. Go's scheduler knows no
// priority, so a goroutine for each of a fan-out's dispatchers would stand before an alarm's.
//
// A worker takes one turn after another, and ends when none may be taken. While one may,
// there is always a worker that has been started and has not yet run. It runs as soon as a
// processor is free, so a turn that blocks holds up no other.
type runQueue struct {
	processors int
	awaitPoll  func()

	mu       sync.Mutex // taken after an outbox's
	waiting  pqueue.Queue[task]
	starting int // workers that have not yet run
	credit   int // bulk turns until the next poll; at 0 a goroutine waits for that poll
}

func newRunQueue() *runQueue {
	return &runQueue{processors: runtime.GOMAXPROCS(0), awaitPoll: netpoll.Await, credit: turnsPerPoll}
}

func (q *runQueue) fullCredit() int { return max(turnsPerPoll, q.processors*turnsPerProcessor) }

func (q *runQueue) add(class int, t task) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.waiting.Push(class, t)
	q.startWorkers()
}

// ready returns how many turns may be taken now.
func (q *runQueue) ready() int {
	return q.waiting.Len(urgentTurn) + min(q.waiting.Len(bulkTurn), q.credit)
}

func (q *runQueue) startWorkers() {
	for ; q.starting < min(q.ready(), q.processors); q.starting++ {
		go q.work()
	}
}

func (q *runQueue) work() {
	runtime.Gosched() // the connections that the same poll has found are read first, so that their messages share writes
	q.mu.Lock()
	for q.starting--; q.ready() > 0; q.mu.Lock() {
		t, class := q.take()
		q.startWorkers()
		q.mu.Unlock()
		t.takeTurn(class)
	}
	q.mu.Unlock()
}

func (q *runQueue) take() (t task, class int) {
	class, _ = q.waiting.Top()
	t, _ = q.waiting.Pop(class)
	switch {
	case class == urgentTurn:
	case q.waiting.Len(bulkTurn) == 0:
		q.credit = q.fullCredit()
	default:
		if q.credit--; q.credit == 0 {
			go q.renewCredit()
		}
	}
	return t, class
}

// renewCredit lets bulk go on once the connections that have something to read have been found.
func (q *runQueue) renewCredit() {
	began := time.Now()
	q.awaitPoll()
	extra := int(min(time.Since(began)/turnTime, maxExtraTurns))
	q.mu.Lock()
	defer q.mu.Unlock()
	q.credit = q.fullCredit() + extra
	q.startWorkers()
}

// marker is a task that tells when it has reached the front.
type marker chan struct{}

func (m marker) takeTurn(int) { close(m) }

// awaitBulk returns when the bulk turns that wait now have begun.
func (q *runQueue) awaitBulk() {
	reached := make(marker)
	q.add(bulkTurn, reached)
	<-reached
}
