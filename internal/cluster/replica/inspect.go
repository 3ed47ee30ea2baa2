package replica

import (
	"math"

	"github.com/priomq/priomq/control"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/store"
)

// Subscriptions implements router.Inventory. It has those of a persistent session wherever its client is connected.
func (r *Replica) Subscriptions(id string) ([]store.Subscription, bool) {
	if all, found := r.router.Subscriptions(id); found {
		return all, true
	}
	d := r.machine().Describe(id)
	return d.Subscriptions, d.Persistent
}

// Excerpt implements router.Inventory.
func (r *Replica) Excerpt(id string, level, most int) control.Excerpt {
	queue := r.machine().OfflineQueue(id)
	if queue == nil {
		return r.router.Excerpt(id, level, most)
	}
	queue.Sync() // the file may still have what has been removed
	return control.Excerpt{OnDisk: []message.Span{{First: 1, Last: math.MaxInt64}}, Read: queue.Read}
}

// NodeOf returns the node to which the log has a client connected, or "".
func (r *Replica) NodeOf(id string) string {
	_, holder := r.machine().Header(id)
	return holder.Node
}
