package replica

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/priomq/priomq/internal/cluster/replica/machine"
)

const (
	// downTicks is how long a node is out of reach before its clients' wills are sent. One that is back by then gets none.
	downTicks = int(5 * time.Second / tickPause)
	// forfeitTicks is how long a reservation waits for a member whose connection the cluster has ended, as in a restart.
	forfeitTicks = int(10 * time.Second / tickPause)
	expiryTicks  = int(250 * time.Millisecond / tickPause)
	mostExpired  = 4096 // in one round
)

// leader proposes what time brings, while this node leads.
type leader struct {
	*Replica
	ticks    int
	absent   map[string]int // ticks, by node
	awaited  map[uint64]int // ticks, by the epoch of a reserved member that is offline
	expiring atomic.Bool    // the last round is not yet applied
}

func (l *leader) tick() {
	if l.log.Leader() != l.options.Name || !l.Joined() {
		l.absent, l.awaited = nil, nil
		return
	}
	l.watchNodes()
	l.watchReserved()
	if l.ticks++; l.ticks%expiryTicks == 0 && !l.expiring.Load() && l.imported() {
		l.expire()
	}
}

func (l *leader) watchNodes() {
	reachable, absent := network{l.node}.Reachable(), map[string]int{}
	for _, node := range l.machine().Nodes() {
		if !node.Up || node.Name == l.options.Name || slices.Contains(reachable, node.Name) {
			continue
		}
		if absent[node.Name] = l.absent[node.Name] + 1; absent[node.Name]%downTicks == 0 {
			l.options.Log.Warn().Str("node", node.Name).Msg("node is down: its clients count as disconnected, and their wills are sent")
			l.propose(proposal{command: &machine.Down{Node: node.Name, Run: node.Run}, abandoned: func(bool) {}})
		}
	}
	l.absent = absent
}

func (l *leader) watchReserved() {
	awaited := map[uint64]int{}
	for _, epoch := range l.machine().ReservedOffline() {
		if awaited[epoch] = l.awaited[epoch] + 1; awaited[epoch]%forfeitTicks == 0 {
			l.propose(proposal{command: &machine.Forfeit{Epoch: epoch}, abandoned: func(bool) {}})
		}
	}
	l.awaited = awaited
}

func (l *leader) expire() {
	due := l.machine().Due(time.Now(), mostExpired)
	if len(due) == 0 {
		return
	}
	for _, epoch := range due {
		l.propose(proposal{command: &machine.Expire{Epoch: epoch}})
	}
	l.expiring.Store(true)
	l.propose(proposal{
		command: &machine.Check{},
		applied: func(*machine.Outcome) { l.expiring.Store(false) }, abandoned: func(bool) { l.expiring.Store(false) },
	})
}
