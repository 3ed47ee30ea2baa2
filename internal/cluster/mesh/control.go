package mesh

import (
	"bufio"
	"context"
	"encoding/gob"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/priomq/priomq/internal/cluster"
)

const (
	// syncTime bounds a SUBACK's wait for a node. One that misses it is not waited for until it has caught up.
	syncTime = time.Second
	// mostUnsent bounds what waits for a node's control pipe. Past it the link starts anew.
	mostUnsent = 4 << 20
)

// update is all that one node has to tell another at one moment.
type update struct {
	Clock     int64
	Interests []interest
	Holdings  []Holding
	Calls     []Call
	Results   []Result
	Fullness  []fullness
	Notes     [][]byte // a shortcut's
	// Digest comes when it is wanted, and in the first update, which names all the node's filters and sessions.
	Digest     *digest
	WantDigest bool
	// Version asks for an update with that as Applied, once this one is.
	Version, Applied uint64
}

// outgoing gathers the next update.
type outgoing struct {
	pending chan struct{}
	lagging atomic.Bool

	mu       sync.Mutex
	next     update
	filters  map[string]struct{} // their interests are read when the update is sent
	version  uint64
	applied  uint64
	progress chan struct{} // closed when applied changes
	lastCall uint64
	waiting  map[uint64]chan Result
}

func newOutgoing() outgoing {
	return outgoing{pending: make(chan struct{}, 1), filters: map[string]struct{}{}, progress: make(chan struct{}), waiting: map[uint64]chan Result{}}
}

// tell adds to the next update.
func (l *Link) tell(add func(*update)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if add(&l.next); len(l.next.Holdings)+len(l.filters) > mostUnsent {
		l.fail(errors.New("it does not keep up with this node's changes"))
	}
	cluster.Notify(l.pending)
}

// Announce tells the other node of sessions, and of filters whose interest has changed. Sync waits for these.
func (l *Link) Announce(holdings []Holding, filters ...string) {
	l.tell(func(u *update) {
		for _, filter := range filters {
			l.filters[filter] = struct{}{}
		}
		l.version++
		u.Holdings, u.Version = append(u.Holdings, holdings...), l.version
	})
}

func (l *Link) introduce() {
	l.tellDigest()
	l.Announce(l.node.sessions.Holdings(), l.node.filters()...)
}

func (l *Link) tellDigest() {
	ours := l.node.currentDigest()
	l.tell(func(u *update) { u.Digest = ours })
}

func (l *Link) write() error {
	buffer := bufio.NewWriter(l.pipes[0])
	encoder := gob.NewEncoder(buffer)
	for {
		select {
		case <-l.pending:
		case <-l.ctx.Done():
			return nil
		}
		l.mu.Lock()
		u, filters := l.next, slices.Collect(maps.Keys(l.filters))
		if l.next = (update{}); len(filters) > 0 {
			l.filters = map[string]struct{}{}
		}
		l.mu.Unlock()
		for _, filter := range filters {
			u.Interests = append(u.Interests, l.node.interest(filter))
		}
		u.Clock = l.node.Clock.last.Load()
		if err := errors.Join(encoder.Encode(u), buffer.Flush()); err != nil {
			return err
		}
	}
}

func (l *Link) read() error {
	for decoder := gob.NewDecoder(l.pipes[0]); ; {
		var u update
		if err := decoder.Decode(&u); err != nil {
			return err
		}
		l.apply(&u)
	}
}

func (l *Link) apply(u *update) {
	l.node.Clock.Observe(u.Clock)
	l.told(u.Notes)
	l.toldFullness(u.Fullness)
	for _, in := range u.Interests {
		l.Peer.setInterest(in)
	}
	if u.Digest != nil {
		l.digest.Store(u.Digest)
		cluster.Notify(l.digested)
	}
	if u.WantDigest {
		l.tellDigest()
	}
	for _, holding := range u.Holdings {
		l.sessions.Contest(holding)
	}
	if !l.inStep.Load() {
		l.Peer.forgetAllBut(u.Interests)
		l.inStep.Store(true)
		l.node.log.Info().Str("node", l.Peer.name).Msg("node connected")
	}
	for _, c := range u.Calls {
		l.Go(func() { l.answer(c) })
	}
	if u.Version > 0 {
		l.tell(func(next *update) { next.Applied = u.Version })
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, r := range u.Results {
		if caller := l.waiting[r.Call]; caller != nil {
			caller <- r
			delete(l.waiting, r.Call)
		}
	}
	if u.Applied > 0 {
		close(l.progress)
		l.applied, l.progress = u.Applied, make(chan struct{})
	}
	if u.Applied > 0 || len(u.Results) > 0 {
		l.lagging.Store(false)
	}
}

// Changed implements group.Cluster.
func (n *Node) Changed(filter string) {
	for _, l := range n.Links() {
		l.Announce(nil, filter)
	}
}

// Sync implements router.Extension and group.Cluster.
func (n *Node) Sync() {
	for _, l := range n.awaitApplied(syncTime) {
		l.mu.Lock()
		first := l.applied < l.version && !l.lagging.Swap(true) // if it has caught up, nothing would come to clear it
		l.mu.Unlock()
		if first {
			n.log.Warn().Str("node", l.Peer.name).Msg("a node is slow to answer; until it does, new subscribers may miss its messages")
		}
	}
}

// awaitApplied waits until the other nodes have applied what was announced so far, and returns those that took too long.
func (n *Node) awaitApplied(limit time.Duration) (late []*Link) {
	ctx, cancel := context.WithTimeout(n.ctx, limit)
	defer cancel()
	links := n.Links()
	versions := make([]uint64, len(links))
	for i, l := range links {
		versions[i], _, _ = l.versions()
	}
	for i, l := range links {
		if !l.lagging.Load() && !l.awaitVersion(ctx, versions[i]) {
			late = append(late, l)
		}
	}
	return late
}

func (l *Link) versions() (announced, applied uint64, progress chan struct{}) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.version, l.applied, l.progress
}

func (l *Link) awaitVersion(ctx context.Context, version uint64) bool {
	for {
		_, applied, progress := l.versions()
		if applied >= version {
			return true
		}
		select {
		case <-progress:
		case <-l.ctx.Done():
			return true
		case <-ctx.Done():
			return false
		}
	}
}
