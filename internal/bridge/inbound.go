package bridge

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/priomq/priomq/internal/memory"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/router"
	"github.com/priomq/priomq/internal/store"
	"github.com/priomq/priomq/internal/store/acks"
)

const (
	roomPause = 500 * time.Millisecond
	// A lossless message looks for room often, as the pause sets its subscriber's pace and a try counts as no drop.
	slowestLook = 32 * time.Millisecond
	// The pauses grow while the disk fails, because each try may reach connected subscribers.
	longestDiskPause = 8 * time.Second
)

// inbound routes the far broker's messages, and has each answered once it is safe here.
// A negative answer would lose a message, so one that finds no room, or a failing
// disk, is offered again.
type inbound struct {
	ctx    context.Context // the connection's
	router *router.Router
	keeper acks.Keeper
	ahead  *memory.Budget // of the unanswered messages

	mu         sync.Mutex // guards the arrivals too
	client     *router.Client
	unanswered []*arrival    // oldest first, with those at QoS 0 that wait for a reservation
	stored     *store.Commit // of the last one that went to the disk
	reservations
}

// arrival is a message from the far broker. It is an acks.Commit that fails only with the connection.
type arrival struct {
	in      *inbound
	message *message.Message
	id      uint16
	pending bool // no session has taken it yet
	commit  *store.Commit

	reserving bool   // it waits for a reservation or a release, its own or an earlier message's
	key       string // that it reserves or releases, once it has waited so
}

func (c *connection) newInbound(ctx context.Context) *inbound {
	ahead := c.options.PacketMemory.Fraction(1, 4)
	return &inbound{ctx: ctx, router: c.options.Router, client: c.client, ahead: ahead, keeper: acks.Keeper{
		Outlet: c.dispatcher, Peer: c.peer, Limit: 2 * receiveMaximum, MayRefuse: func(acks.Promise, *acks.Refusal) bool { return false },
		Withhold: c.client.Withholder(),
	}, reservations: reservations{ledger: c.options.Ledger, retried: make(chan struct{}, 1)}}
}

// accept takes a message. One that is not wanted is only answered.
func (in *inbound) accept(m *message.Message, id uint16, wanted bool) {
	in.mu.Lock()
	defer in.mu.Unlock()
	a := &arrival{in: in, message: m, id: id, pending: wanted}
	holdsItUp := func(earlier *arrival) bool { return earlier.message.Level == m.Level && earlier.stuck() }
	if wanted && !in.behindReservation(a, in.unanswered) && (m.QoS == 0 || !slices.ContainsFunc(in.unanswered, holdsItUp)) {
		in.offer(a)
	}
	if m.QoS > 0 || a.reserving {
		in.unanswered = append(in.unanswered, a)
		in.ahead.Add(int64(m.Cost()))
	}
	if m.QoS == 0 {
		return
	}
	answer := acks.Promise{Commit: a, Kind: wire.Puback, ID: id}
	if m.QoS == 2 {
		answer.Kind = wire.Pubrec
	}
	in.keeper.Add(answer)
}

// offer routes an arrival. The caller holds mu.
func (in *inbound) offer(a *arrival) {
	if a.message.QoS > 0 && in.client.MustWait(a.message, a.id) {
		a.pending, a.commit = true, nil
		return
	}
	if in.awaitsReservation(a) {
		return
	}
	var code wire.Code
	// A full retained store does not empty by itself, so that message is delivered and not retained.
	mayWait := a.message.QoS > 0 && (!a.message.Retain || in.router.CanRetain(a.message))
	code, a.commit = in.client.Publish(a.message, a.id, mayWait)
	in.stored = cmp.Or(a.commit, in.stored)
	a.pending = code == wire.QuotaExceeded && a.message.QoS > 0 && !a.message.Expired(time.Now())
	if wakes := &in.client.Wakes; wakes.Urgent() {
		wakes.Flush()
	}
}

// retry offers each level's stuck arrivals in order, for as long as they get through.
// Only one of a level tries a disk that has failed.
func (in *inbound) retry() {
	in.mu.Lock()
	defer in.mu.Unlock()
	blocked := map[int]bool{}
	var reserving []*arrival
	for _, a := range in.unanswered {
		level, failed := a.message.Level, a.commit.Failed()
		if a.reserving = false; a.stuck() && !in.behindReservation(a, reserving) && (!blocked[level] || a.message.QoS == 0) {
			in.offer(a)
			blocked[level] = blocked[level] || failed || a.stuck()
		}
		if a.reserving {
			reserving = append(reserving, a)
		}
	}
	in.unanswered = slices.DeleteFunc(in.unanswered, func(a *arrival) bool {
		routed := a.message.QoS == 0 && !a.pending
		if routed {
			in.ahead.Add(-int64(a.message.Cost()))
		}
		return routed
	})
	in.client.Wakes.Flush()
}

func (in *inbound) release(id uint16) {
	in.mu.Lock()
	defer in.mu.Unlock()
	_, commit := in.client.Release(id)
	in.keeper.Add(acks.Promise{Commit: commit, Kind: wire.Pubcomp, ID: id})
}

// flush sets going all that the packets read so far have caused.
func (in *inbound) flush() {
	in.wake()
	in.keeper.Flush()
}

// yield stops the reading once the messages that wait for the disk or a reservation have used up their memory.
func (in *inbound) yield() {
	if in.ahead.Fits(0, 0) {
		return
	}
	in.mu.Lock()
	commits := append([]*store.Commit{in.stored}, in.awaited...)
	in.mu.Unlock()
	for _, commit := range commits {
		if !in.ahead.Fits(0, 0) && !commit.Done() {
			select {
			case <-commit.Ended():
			case <-in.ctx.Done():
			}
		}
	}
}

func (in *inbound) wake() {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.client.Wakes.Flush()
}

// idle tells whether every message is answered.
func (in *inbound) idle() bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	return len(in.unanswered) == 0
}

// problem says why messages are held up, or is empty.
func (in *inbound) problem() string {
	in.mu.Lock()
	defer in.mu.Unlock()
	i := slices.IndexFunc(in.unanswered, func(a *arrival) bool { return a.stuck() && !a.reserving && time.Since(a.message.Received) > roomPause })
	switch {
	case i < 0:
		return ""
	case in.unanswered[i].commit.Failed():
		return "inbound messages wait, as the disk fails"
	default:
		return fmt.Sprintf("inbound messages wait, as no subscriber has room for one on %q", in.unanswered[i].message.Topic)
	}
}

// stuck tells whether the arrival must be offered again. The caller holds mu.
func (a *arrival) stuck() bool { return a.pending || a.commit.Failed() }

func (a *arrival) state() (commit *store.Commit, pending bool) {
	a.in.mu.Lock()
	defer a.in.mu.Unlock()
	return a.commit, a.pending
}

// Done implements acks.Commit.
func (a *arrival) Done() bool {
	a.in.mu.Lock()
	defer a.in.mu.Unlock()
	return a.commit.Done() && !a.stuck()
}

// Wait implements acks.Commit. The keeper calls it once for each arrival, oldest first.
func (a *arrival) Wait() error {
	in := a.in
	for pause := time.Duration(0); ; {
		commit, _ := a.state()
		if _ = commit.Wait(); a.Done() {
			break
		}
		select {
		case <-time.After(pause):
		case <-in.retried:
			continue
		case <-in.ctx.Done():
			return in.ctx.Err()
		}
		in.retry()
		switch commit, pending := a.state(); {
		case !pending || commit.Failed():
			pause = min(max(2*pause, roomPause), longestDiskPause)
		case a.message.Lossless:
			pause = min(max(2*pause, time.Millisecond), slowestLook)
		default:
			pause = roomPause
		}
	}
	in.mu.Lock()
	defer in.mu.Unlock()
	in.ahead.Add(-int64(a.message.Cost()))
	i := slices.Index(in.unanswered, a) // only some at QoS 0 can be ahead of it
	copy(in.unanswered[1:], in.unanswered[:i])
	in.unanswered[0], in.unanswered = nil, in.unanswered[1:]
	return nil
}
