package store

import (
	"errors"
	"sync/atomic"
)

// Commit is the fate of the changes that were noted together.
type Commit struct {
	done chan struct{}
	err  error
	due  atomic.Bool     // it has started, or must without delay
	work chan<- struct{} // wakes the committer
}

// Refused stands for the commit of changes that the disk did not take.
var Refused = finishedCommit(errors.New("the disk is failing"))

func finishedCommit(err error) *Commit {
	c := &Commit{done: make(chan struct{})}
	c.due.Store(true)
	c.finish(err)
	return c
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
	return c.err
}

// Done tells whether Wait would return at once.
func (c *Commit) Done() bool {
	if c == nil {
		return true
	}
	select {
	case <-c.done:
		return true
	default:
		return false
	}
}

// Ended returns a channel that is closed once Wait would return, and counts as waiting. That of a nil Commit never is.
func (c *Commit) Ended() <-chan struct{} {
	if c == nil {
		return nil
	}
	c.hurry()
	return c.done
}

// Failed tells whether the commit has ended, and badly.
func (c *Commit) Failed() bool { return c.Done() && c.Wait() != nil }
