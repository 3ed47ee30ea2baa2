package group

import (
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
)

// Reservations are those of a replicated cluster, where the log decides whom a member is reserved for.
// Only Reserve, Spread and the function that Free returns wait, each for a bounded time.
type Reservations interface {
	// ReservedFor returns the key that holds a member, or "".
	ReservedFor(id string, now time.Time) string
	// ReservedIn returns the member that a key has last reserved in a group, or "".
	ReservedIn(share, key string) string
	// ReservedMember returns a persistent member of a group that a key holds and that may read a message, or "".
	ReservedMember(share, key string, m *message.Message) string
	Reserve(h Hold, term time.Duration, urgent bool) (granted bool)
	// Renew makes a reservation last for at least a term from now.
	Renew(id, key string, term time.Duration)
	// Free ends those that a key has made in some groups, or has of some members.
	// It goes into the log ahead of the message that asks for it, so that one is never there without it.
	Free(key string, shares, members []string, m *message.Message) (wait func() error)
	// Spread returns once the nodes in reach know of the changes that this one does.
	Spread()
}

// Hold asks for a member of a group.
type Hold struct {
	Key, Share, Member string
	Replaces           string // what ReservedIn said before the member was chosen
}

// newHold must precede the choice of its member.
func (t *Table) newHold(g *Group, key string) Hold {
	h := Hold{Key: key, Share: g.filter}
	if t.log != nil && key != "" {
		h.Replaces = t.log.ReservedIn(g.filter, key)
	}
	return h
}

// awaited returns the persistent member that a message's key holds in a group, or "". If that one is
// not connected, the key's jobs wait for it until the log frees it: it may be resuming on another node.
func (t *Table) awaited(share string, m *message.Message, steering *Steering) string {
	if t.log == nil || steering.Key() == "" {
		return ""
	}
	return t.log.ReservedMember(share, steering.Key(), m)
}

// reservedFor returns the key that holds a worker of this node.
func (t *Table) reservedFor(w *Worker, now time.Time) (key string) {
	if t.log != nil {
		return t.log.ReservedFor(w.id, now)
	}
	_, key, _ = w.state(now)
	return key
}

// Freed has the members of some groups look for jobs, as the log has ended a reservation there.
func (t *Table) Freed(shares []string) {
	lock := t.ReadLock()
	lock.Lock()
	defer lock.Unlock()
	for _, share := range shares {
		if g := t.groups[share]; g != nil {
			t.rebalanceSoon(g)
		}
	}
}
