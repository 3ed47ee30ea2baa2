// Package acks acknowledges a connection's packets in order, each once its commit
// has ended. The connection reads on meanwhile, so pipelined messages share a commit.
package acks

import (
	"errors"
	"sync"
	"sync/atomic"

	"github.com/priomq/priomq/internal/mqtt/wire"
)

// DiskFailure is the reason that a sender is given when a commit fails.
const DiskFailure = "the broker cannot write to its disk now; try again later"

// Refusal is the error of a commit that has another cause than the disk.
type Refusal struct {
	Code   wire.Code
	Reason string
	// InDoubt tells that the change may have been made, so that neither answer would be true.
	InDoubt bool
}

func (r *Refusal) Error() string { return r.Reason }

var diskFailure = &Refusal{Code: wire.QuotaExceeded, Reason: DiskFailure} // a code on which a bridge or a node tries again

// Commit is what an acknowledgement waits for, such as a *store.Commit.
type Commit interface {
	// Done tells whether Wait would return at once.
	Done() bool
	Wait() error
}

// Promise is an acknowledgement that is due once its commit has ended.
type Promise struct {
	Commit Commit
	Kind   byte
	ID     uint16
	Code   wire.Code
	Reason string
	// Dropped is how many sessions refused a message that others accepted.
	Dropped int
	// Results, unless nil, stands for all but the commit.
	Results *Results
}

// Results is a SUBACK or an UNSUBACK.
type Results struct {
	Packet []byte
	// Sent is called once the outlet has the packet, and before it is woken.
	Sent func()
}

// refusal waits for the commit, and returns why the promise cannot be kept, or nil.
func (p *Promise) refusal() *Refusal {
	err := p.Commit.Wait()
	if refusal, ok := errors.AsType[*Refusal](err); ok {
		return refusal
	}
	// The store writes subscriptions and releases once it can, so those have nothing to refuse.
	if err == nil || p.Results != nil || p.Kind == wire.Pubcomp {
		return nil
	}
	return diskFailure
}

// Append appends the promised packet, once its commit has ended.
func (p *Promise) Append(b []byte, peer wire.Peer) []byte {
	if counted, ok := p.Commit.(interface{ Dropped() int }); ok {
		p.Dropped = max(p.Dropped, counted.Dropped())
	}
	if p.Dropped > 0 && p.Code == wire.Success {
		return peer.AppendPartialAck(b, p.Kind, p.ID, p.Dropped)
	}
	return peer.AppendAck(b, p.Kind, p.ID, p.Code, p.Reason)
}

// Outlet writes control packets, as a *control.Dispatcher does.
type Outlet interface {
	Reply(packets []byte)
	Wake()
}

// Keeper keeps the promises of one connection. Only the goroutine that reads may call
// its methods. Its own goroutine runs while there are promises to keep.
type Keeper struct {
	Outlet Outlet
	Peer   wire.Peer
	// Limit is how many promises may wait before Flush does.
	Limit int
	// MayRefuse is asked about a message whose commit has failed, and about any promise that
	// is in doubt. If it says no, nothing more is answered. Nil says yes.
	MayRefuse func(Promise, *Refusal) bool
	// Withhold is asked about a PUBCOMP whose commit has failed. If it says yes, it calls answer
	// when the PUBCOMP is safe to send. Later promises do not wait for that. Nil says no.
	Withhold func(id uint16, answer func()) bool

	fresh  []Promise // since the last Flush
	behind bool      // the goroutine may still have some
	silent bool      // owned by that goroutine

	queued atomic.Int32 // in fresh and waiting

	mu      sync.Mutex
	waiting []Promise
	keeping bool
	running sync.WaitGroup
}

// Idle tells whether an acknowledgement that is sent now overtakes none. A nil Keeper is idle.
func (k *Keeper) Idle() bool { return k == nil || !k.behind && len(k.fresh) == 0 }

// Add makes a promise, which is kept after the next Flush.
func (k *Keeper) Add(p Promise) {
	k.fresh = append(k.fresh, p)
	k.queued.Add(1)
}

// Waiting returns how many promises count towards Limit.
func (k *Keeper) Waiting() int {
	if k == nil {
		return 0
	}
	return int(k.queued.Load())
}

// Flush sets about keeping the promises so far.
func (k *Keeper) Flush() {
	if k.Idle() {
		return
	}
	k.mu.Lock()
	k.waiting = append(k.waiting, k.fresh...)
	if !k.keeping && len(k.waiting) > 0 {
		k.keeping = true
		k.running.Go(k.run)
	}
	k.behind, k.fresh = k.keeping, nil
	tooMany := len(k.waiting) > k.Limit
	k.mu.Unlock()
	if tooMany {
		k.Wait()
	}
}

// Wait returns once the flushed promises are kept.
func (k *Keeper) Wait() {
	if k != nil {
		k.running.Wait()
	}
}

func (k *Keeper) run() {
	for {
		k.mu.Lock()
		promises := k.waiting
		k.waiting, k.keeping = nil, len(promises) > 0
		k.queued.Add(-int32(len(promises)))
		k.mu.Unlock()
		if len(promises) == 0 {
			return
		}
		k.silent = k.silent || !k.keep(promises)
	}
}

// keep answers in as few writes as the commits allow, and tells whether it may go on.
func (k *Keeper) keep(promises []Promise) bool {
	var packets []byte
	for _, p := range promises {
		if !p.Commit.Done() {
			packets = k.send(packets)
		}
		if refusal := p.refusal(); refusal != nil {
			packets = k.send(packets) // MayRefuse may end the connection
			if k.MayRefuse != nil && !k.MayRefuse(p, refusal) {
				return false
			}
			p.Code, p.Reason = refusal.Code, refusal.Reason
		}
		if p.Results != nil {
			k.Outlet.Reply(append(packets, p.Results.Packet...))
			p.Results.Sent()
			k.Outlet.Wake()
			packets = packets[:0]
			continue
		}
		if p.Kind == wire.Pubcomp && p.Commit.Wait() != nil && k.withholds(p) {
			continue
		}
		packets = p.Append(packets, k.Peer)
	}
	k.send(packets)
	return true
}

func (k *Keeper) withholds(p Promise) bool {
	return k.Withhold != nil && k.Withhold(p.ID, func() { k.send(p.Append(nil, k.Peer)) })
}

// send writes the packets, and returns their memory for the next.
func (k *Keeper) send(packets []byte) []byte {
	if len(packets) > 0 {
		k.Outlet.Reply(packets)
		k.Outlet.Wake()
	}
	return packets[:0]
}
