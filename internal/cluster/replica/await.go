package replica

import (
	"context"
	"errors"
	"fmt"

	"github.com/priomq/priomq/internal/cluster/replica/machine"
)

// awaitedBytes bounds what one caller has on its way into the log; see keepPace.
const awaitedBytes = 2 << 20

var (
	// ErrUnconfirmed is in the error of an operator's change that the cluster has not confirmed. It is safe to repeat.
	ErrUnconfirmed = errors.New("the change is not confirmed")

	errAbandoned = fmt.Errorf("%w: %s", ErrUnconfirmed, noQuorumReason)
	errStale     = errors.New("another node or a client has taken a session meanwhile")
)

// awaited is the commands that a caller has proposed, and waits for together.
type awaited struct {
	answers []chan error
	bytes   int
}

// propose calls applied, unless that is nil or the command is stale, from the applying goroutine.
func (a *awaited) propose(r *Replica, command machine.Command, bytes int, applied func(*machine.Outcome)) {
	answer := make(chan error, 1)
	a.answers, a.bytes = append(a.answers, answer), a.bytes+bytes
	r.propose(proposal{command: command, bytes: bytes, abandoned: func(bool) { answer <- errAbandoned }, applied: func(o *machine.Outcome) {
		if o.Stale {
			answer <- errStale
			return
		}
		if applied != nil {
			applied(o)
		}
		answer <- nil
	}})
}

// wait returns once all are applied here, or at the first that is stale or is given up for want of a quorum.
func (a *awaited) wait(ctx context.Context) error {
	answers := a.answers
	*a = awaited{}
	for _, answer := range answers {
		select {
		case err := <-answer:
			if err != nil {
				return err
			}
		case <-ctx.Done():
			return fmt.Errorf("%w: %w", ErrUnconfirmed, ctx.Err())
		}
	}
	return nil
}

// keepPace waits if many bytes are on their way.
func (a *awaited) keepPace(ctx context.Context) error {
	if a.bytes < awaitedBytes {
		return nil
	}
	return a.wait(ctx)
}

// carryOut proposes one command, and waits for it.
func (r *Replica) carryOut(ctx context.Context, command machine.Command) error {
	var a awaited
	a.propose(r, command, 0, nil)
	return a.wait(ctx)
}
