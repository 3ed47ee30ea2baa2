// Package enqueue puts deliveries into outboxes so that one message is one commit,
// and a run of messages wakes each dispatcher once.
package enqueue

import (
	"time"

	"github.com/priomq/priomq/control"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/store"
)

// Queue is a session's outbox, and the disk that keeps it, or nil.
type Queue struct {
	*control.Outbox
	Disk *store.Store
}

// Batch gathers the deliveries of one goroutine. The zero value is ready.
type Batch struct {
	Wakes             control.Wakes
	Offered, Accepted int  // since the caller set them to 0
	Awaited           bool // the publisher has waited for room for the message in hand
	Wide              bool // the message in hand has many recipients; Commit resets it

	open    *store.Store // nil unless a group of stored changes is open
	healthy bool
	wide    bool // that group began as a wide one
}

// Push offers a delivery to a queue. One at QoS 0 counts as accepted whatever becomes
// of it: the subscriber asked for no more, so the publisher has nothing to try again.
func (b *Batch) Push(to Queue, d message.Delivery, now time.Time) (accepted bool) {
	if b.Offered++; d.QoS > 0 {
		b.Begin(to.Disk)
	}
	d.Awaited = b.Awaited
	if accepted = to.Push(d, now, &b.Wakes) || d.QoS == 0; accepted {
		b.Accepted++
	}
	return accepted
}

// Begin puts the stored changes from now until Commit into one commit, and tells whether
// the disk, which may be nil, takes them. The topic index must not be locked between the two.
func (b *Batch) Begin(disk *store.Store) (healthy bool) {
	if disk != nil && b.open == nil {
		if b.open, b.wide = disk, b.Wide; b.wide {
			b.healthy = disk.BeginWide()
		} else {
			b.healthy = disk.Begin()
		}
	}
	return disk == nil || b.healthy
}

// Begun tells whether a Commit is owed.
func (b *Batch) Begun() bool { return b.open != nil }

// Commit ends what Begin or Push began. It returns nil if nothing was stored.
func (b *Batch) Commit() *store.Commit {
	disk := b.open
	if b.Wide = false; disk == nil {
		return nil
	}
	if b.open = nil; b.wide {
		return disk.EndWide()
	}
	return disk.End()
}
