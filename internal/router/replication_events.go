package router

import (
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/store"
)

// Observer returns who is to be told of what happens in the Log, or nil. It takes no lock.
func (r *Router) Observer() Observer {
	if o := r.observer.Load(); o != nil {
		return *o
	}
	return nil
}

// RevisedWill returns what SetWill has made of a will that a Directory holds.
func (c *Client) RevisedWill(held *message.Message) *message.Message {
	if !c.willRevised {
		return held
	}
	return c.revisedWill
}

// receiveAfter stores an inbound QoS 2 identifier only once the Log has its message.
// After a crash in between the message comes twice. In the other order it would be lost.
func (s *Session) receiveAfter(logged *store.Commit, id uint16) *store.Commit {
	commit := store.Elsewhere(nil)
	go func() {
		err := logged.Wait()
		if disk := s.queue.Disk; err == nil {
			if disk.Begin() {
				s.stored.Receive(id)
			}
			_ = disk.End().Wait() // while the disk fails, memory has it
		}
		commit.End(logged.Dropped(), err)
	}()
	return commit
}
