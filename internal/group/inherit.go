package group

import (
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
)

// The jobs that a reserved member leaves behind take their key with them. They all go to one
// new member, and so do the key's later messages. They move under locks, so nothing here waits.

// claim is a reservation or release that a member's node, or the Log, has yet to answer.
type claim struct {
	key      string // empty for a release
	answered chan struct{}
}

// claimTime is how long other nodes go by a claim that they have been told of, unless they hear more.
const claimTime = 5 * time.Second

// claimed returns the key that is about to hold a member of this node, or "". Other nodes must hear of
// that with the end of the key's last member, or they would give its next message to a third.
func (ms *Membership) claimed() string {
	ms.Group.mu.Lock()
	defer ms.Group.mu.Unlock()
	if ms.claim == nil {
		return ""
	}
	return ms.claim.key
}

// lastClaim needs the group's lock.
func (m member) lastClaim() **claim {
	if m.remote != nil {
		return &m.remote.claim
	}
	return &m.claim
}

// chooseForMove is choose for a job that another member has had. It makes the job's reservation
// or release again. The caller holds the read lock.
func (b *Balancer) chooseForMove(g *Group, d message.Delivery, now time.Time) (to member, as candidate, ok bool) {
	t := b.table
	steering, _ := t.steering(d.Message)
	key, releases := steering.Key(), steering.release != ""
	steering.ReserveNone() // it may still wait for an offline member
	for range mostAttempts {
		h := t.newHold(g, key)
		switch to, as, ok = b.choose(g, d.Message, &steering, now); {
		case key == "" || !ok || !as.Online || t.inMinority() || d.Via.Tries >= mostTries:
		case releases && as.ReservedFor == key:
			t.holdSoon(to, h, d.Message, false)
		case !releases && as.ReservedFor == "" && !t.holdSoon(to, h, d.Message, true):
			continue // another key was quicker
		}
		break
	}
	return to, as, ok
}

// holdSoon reserves or releases under the read lock. It takes the consent of another node, or of the Log, for granted.
func (t *Table) holdSoon(m member, h Hold, job *message.Message, reserve bool) (granted bool) {
	key := h.Key
	if m.remote == nil && t.log == nil {
		return t.holdHere(m.worker, key, reserve)
	}
	next := &claim{answered: make(chan struct{})}
	if reserve {
		next.key = key
	}
	defer t.changed(m.Group)
	m.Group.mu.Lock()
	defer m.Group.mu.Unlock()
	last := *m.lastClaim()
	if last != nil && last.key != "" && last.key != key {
		return false
	}
	*m.lastClaim() = next
	go func() {
		defer close(next.answered)
		if last != nil {
			<-last.answered
		}
		if reserve {
			t.reserve(m, h, job.Level)
		} else {
			_ = t.free(&release{key: key, message: job, holders: []member{m}})() // it lapses otherwise
		}
		defer t.changed(m.Group)
		m.Group.mu.Lock()
		defer m.Group.mu.Unlock()
		if *m.lastClaim() == next {
			*m.lastClaim() = nil
		}
	}()
	return true
}
