package router

import (
	"strings"

	"github.com/priomq/priomq/internal/auth"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/stats"
	"github.com/priomq/priomq/internal/store"
)

// Observer returns who is to be told of what happens in the Log, or nil. It takes no lock.
func (r *Router) Observer() Observer {
	if o := r.observer.Load(); o != nil {
		return *o
	}
	return nil
}

// JudgeWill returns a stored will at the level that it may have now, and tells whether it may be sent.
// It returns the same message if the level stays.
func (p *Policy) JudgeWill(h *store.Header) (will *message.Message, allowed bool) {
	will = h.Will
	if ceiling := p.Ceiling(h.User, auth.Grant(h.Grant).MaxLevel()); ceiling > will.Level {
		lowered := *will
		if will, lowered.Level = &lowered, ceiling; p.Classifier != nil {
			stamp(will, p.Classifier)
		}
	}
	return will, p.AccessOf(h).MayWrite(will.Topic) && !strings.HasPrefix(will.Topic, reportPrefix)
}

// RevisedWill returns what SetWill has made of a will that a Directory holds.
func (c *Client) RevisedWill(held *message.Message) *message.Message {
	if !c.willRevised {
		return held
	}
	return c.revisedWill
}

// AnnounceWill is Announce for a will that a Directory has held.
func (p *Publisher) AnnounceWill(will *message.Message) {
	p.Retention = 0
	p.Announce(will)
	p.router.willSent(will.Sender, will, p.Retention)
}

// DenyWill counts a will that a Directory has held, and may not send.
func (r *Router) DenyWill(will *message.Message) {
	r.ledger.Levels[will.Level].Received.Add(1)
	r.ledger.Drop(stats.Denied, will.Level, will.Sender)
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
