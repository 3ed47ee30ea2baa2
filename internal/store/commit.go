package store

import (
	"cmp"
	"errors"
	"sync/atomic"
)

// Commit is the fate of the changes that were noted together.
type Commit struct {
	done chan struct{}
	err  error
	due  atomic.Bool     // it has started, or must without delay
	work chan<- struct{} // wakes the committer

	// For one that is made Elsewhere.
	local   *Commit
	dropped int
}

// Refused stands for the commit of changes that the disk did not take.
var Refused = finishedCommit(errors.New("the disk is failing"))

func finishedCommit(err error) *Commit {
	c := &Commit{done: make(chan struct{})}
	c.due.Store(true)
	c.finish(err)
	return c
}

// Elsewhere returns the commit of changes that are kept by other means than a store, and that
// the caller ends. It ends no sooner than a local one, which may be nil.
func Elsewhere(local *Commit) *Commit {
	c := &Commit{done: make(chan struct{}), local: local}
	c.due.Store(true)
	return c
}

// End ends a commit that was made Elsewhere, and notes how many sessions have refused its message.
func (c *Commit) End(dropped int, err error) {
	c.dropped = dropped
	c.finish(err)
}

// Dropped returns what End was told, once Wait has returned.
func (c *Commit) Dropped() int {
	if c == nil {
		return 0
	}
	return c.dropped + c.local.Dropped()
}

func (c *Commit) finish(err error) {
	c.err = err
	close(c.done)
}

// hurry has the commit start as soon as the one before it has ended.
func (c *Commit) hurry() {
	if c.due.Load() || c.due.Swap(true) {
		return
	}
	select {
	case c.work <- struct{}{}:
	default:
	}
}

// Wait returns nil once the changes are on disk, and does not let them wait for
// Options.Flush. A nil Commit had none.
func (c *Commit) Wait() error {
	if c == nil {
		return nil
	}
	c.hurry()
	<-c.done
	return cmp.Or(c.err, c.local.Wait())
}

// Done tells whether Wait would return at once.
func (c *Commit) Done() bool {
	if c == nil {
		return true
	}
	select {
	case <-c.done:
		return c.local.Done()
	default:
		return false
	}
}

// Ended returns a channel that is closed once Wait would return, and counts as waiting. That of a nil Commit never is.
func (c *Commit) Ended() <-chan struct{} {
	if c == nil {
		return nil
	}
	if !c.local.Done() {
		return c.local.Ended()
	}
	c.hurry()
	return c.done
}

// Failed tells whether the commit has ended, and badly.
func (c *Commit) Failed() bool { return c.Done() && c.Wait() != nil }
