package memory

import (
	"context"
	"time"
)

// A packet of up to this size is not charged, so an alarm never waits for room.
const freePacket = 64 << 10

// Intake charges the packet that is being read from another broker. That broker has acknowledged it,
// and would only send it again, so it is never refused: after a wait it overdraws the budget.
type Intake struct {
	Budget   *Budget
	Patience time.Duration
	held     int64
}

// Reserve charges a packet of a size in place of the last one.
func (in *Intake) Reserve(ctx context.Context, size int) {
	if in.Release(); size <= freePacket {
		return
	}
	if in.held = int64(size); in.Budget.Take(0, in.held) {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, in.Patience)
	defer cancel()
	if !in.Budget.Await(ctx, 0, in.held) {
		in.Budget.Add(in.held)
	}
}

// Release gives back the packet's room.
func (in *Intake) Release() {
	if in.held > 0 {
		in.Budget.Add(-in.held)
		in.held = 0
	}
}
