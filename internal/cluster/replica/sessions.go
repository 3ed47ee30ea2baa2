package replica

import (
	"errors"
	"fmt"
	"iter"

	"github.com/priomq/priomq/control"
	"github.com/priomq/priomq/internal/cluster/replica/machine"
	"github.com/priomq/priomq/internal/router"
)

// A replica's router.Inventory has the router's sessions, and the offline ones of the whole cluster.

// Census implements router.Inventory.
func (r *Replica) Census() router.Census {
	census, m := r.router.Census(), r.machine()
	census.Offline += m.Totals().Offline
	census.Subscriptions += m.OfflineSubscriptions()
	return census
}

// Sessions implements router.Inventory.
func (r *Replica) Sessions() iter.Seq[*router.SessionStatus] {
	return func(yield func(*router.SessionStatus) bool) {
		var backlog machine.Backlog
		m, local := r.machine(), map[string]bool{}
		for status := range r.router.Sessions() {
			if local[status.ID] = true; m.Backlog(status.ID, &backlog) && backlog.Node == r.options.Name {
				status.Stored = append(status.Stored[:0], backlog.Bytes...)
			}
			if !yield(status) {
				return
			}
		}
		var status router.SessionStatus
		for _, id := range m.IDs() {
			if local[id] || !m.Backlog(id, &backlog) || backlog.Node != "" {
				continue
			}
			if describeOffline(id, &backlog, &status); !yield(&status) {
				return
			}
		}
	}
}

// Session implements router.Inventory.
func (r *Replica) Session(id string, status *router.SessionStatus) bool {
	var backlog machine.Backlog
	switch replicated, local := r.machine().Backlog(id, &backlog), r.router.Session(id, status); {
	case local && backlog.Node == r.options.Name:
		status.Stored = backlog.Bytes
	case local:
	case replicated && backlog.Node == "":
		describeOffline(id, &backlog, status)
	default:
		return false
	}
	return true
}

func describeOffline(id string, backlog *machine.Backlog, status *router.SessionStatus) {
	levels := status.Levels[:0]
	for _, count := range backlog.Messages {
		levels = append(levels, control.LevelStatus{Waiting: int(count)})
	}
	*status = router.SessionStatus{Status: control.Status{Levels: levels}, ID: id, User: backlog.User, Stored: backlog.Bytes, Subscriptions: backlog.Subscriptions}
}

// Remove implements router.Inventory. It ends a persistent session wherever its client is connected.
func (r *Replica) Remove(id string) (found bool, err error) {
	if _, held := r.importer.held.Load(id); held {
		return true, fmt.Errorf("%w: %s", ErrUnconfirmed, importingReason)
	}
	var backlog machine.Backlog
	if !r.machine().Backlog(id, &backlog) {
		if found, err := r.router.Remove(id); found {
			return true, err
		}
	}
	defer r.ids.lock(id)()
	for range mostTries {
		// This copy may be behind, and lacks the end of a connection that has just left.
		if err := r.carryOut(r.ctx, &machine.Check{}); err != nil {
			return false, err
		}
		if !r.machine().Backlog(id, &backlog) {
			return found, nil
		}
		switch found = true; backlog.Node {
		case "":
			if err := r.carryOut(r.ctx, &machine.Delete{Epoch: backlog.Epoch}); !errors.Is(err, errStale) {
				return true, err
			}
		case r.options.Name:
			r.expel(backlog.Epoch, router.Removed)
		default:
			r.askToLeave(backlog.Node, backlog.Epoch, true)
		}
	}
	return true, fmt.Errorf("%w: the client keeps connecting, or its node does not answer; try again in ten seconds", ErrUnconfirmed)
}
