package replica

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/priomq/priomq/internal/cluster/mesh"
	"github.com/priomq/priomq/internal/cluster/replica/machine"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/router"
	"github.com/priomq/priomq/internal/store/acks"
)

// A node that has stored sessions without voters moves them into the log. It first takes what the other nodes
// had queued for them, then copies them, then removes its own, and only then says that it is done.
// A kill at any point makes it start over, and the copy leaves out what the log has.

const (
	// importWait bounds how long a CONNECT waits for the imports.
	importWait = 2 * time.Second
	// importReminder is how often the log says what they wait for.
	importReminder = 10 * time.Second
	// importChunk is how many sessions are copied together.
	importChunk = 256

	importingReason = "the cluster is starting replication, which needs all its nodes; try again later"
)

var (
	importing    = &wire.Fault{Code: wire.Unavailable, Reason: importingReason}
	errImporting = &acks.Refusal{Code: wire.QuotaExceeded, Reason: importingReason}
)

// importer is this node's part in the imports.
type importer struct {
	*Replica
	peers   []string // the nodes that its store knew
	hasData bool     // it had those, or sessions
	held    sync.Map // the ids of the sessions that are still in its own store
}

// prepare returns the sessions to move. It comes before the node has clients, links or a log.
func (im *importer) prepare(r *Replica) []*router.Unreplicated {
	sessions := r.router.Unreplicated()
	for _, p := range r.node.Peers() {
		im.peers = append(im.peers, p.Name())
	}
	for _, s := range sessions {
		im.held.Store(s.ID, nil)
	}
	im.Replica, im.hasData = r, len(sessions)+len(im.peers) > 0
	return sessions
}

func (r *Replica) imported() bool { return r.machine().ImportsComplete() }

// done covers a node that brings its sessions after the cluster's first imports, for which the log does not wait.
func (im *importer) done() bool {
	for range im.held.Range {
		return false
	}
	return im.imported()
}

// pending tells that there may be subscribers of which the log does not know yet. A blank node that is cut off cannot wait for those.
func (im *importer) pending() bool { return !im.imported() && (im.hasData || im.machine().Index() > 0) }

// admit makes a CONNECT wait a moment for the imports, and then refuses it if it depends on them.
func (im *importer) admit(hello router.Hello) *wire.Fault {
	held := func() bool {
		_, yes := im.held.Load(hello.ID)
		return yes
	}
	if im.imported() && !held() {
		return nil
	}
	ctx, cancel := context.WithTimeout(im.ctx, importWait)
	defer cancel()
	mesh.Poll(ctx, func() bool { return im.imported() && !held() || !im.available.Load() })
	resumes, storesWill := !hello.CleanStart && !hello.Unique, hello.Will != nil && hello.Will.Message.QoS > 0
	if held() || !im.imported() && hello.Expiry > 0 || im.pending() && (resumes || storesWill) {
		return importing
	}
	return nil
}

func (im *importer) run(sessions []*router.Unreplicated) {
	if len(sessions) > 0 && !im.move(sessions) {
		return
	}
	voters := im.options.Voters
	// The log waits only for voters, so they wait for the followers.
	if slices.Contains(voters, im.options.Name) && !im.await(func() []string {
		return slices.DeleteFunc(im.knownPeers(), func(name string) bool { return slices.Contains(voters, name) || im.machine().HasImported(name) })
	}) {
		return
	}
	im.await(func() []string {
		if !im.machine().HasImported(im.options.Name) {
			_ = im.carryOut(im.ctx, &machine.Imported{Voters: voters}) // it is tried again
		}
		return slices.DeleteFunc(slices.Clone(voters), im.machine().HasImported)
	})
}

// knownPeers leaves out those that have been removed or forgotten since the start.
func (im *importer) knownPeers() []string {
	return slices.DeleteFunc(slices.Clone(im.peers), func(name string) bool {
		return !slices.ContainsFunc(im.node.Peers(), func(p *mesh.Peer) bool { return p.Name() == name })
	})
}

// await tells whether the list of the nodes to wait for became empty before the replica closed.
func (im *importer) await(missing func() []string) bool {
	reminded := time.Now()
	return mesh.Poll(im.ctx, func() bool {
		nodes := missing()
		if len(nodes) > 0 && time.Since(reminded) > importReminder {
			reminded = time.Now()
			im.options.Log.Warn().Strs("nodes", nodes).Msg("replication waits for these nodes to bring what they have stored; " +
				"if one is gone for good, start a node with its cluster.name and an empty storage.path")
		}
		return len(nodes) == 0
	})
}

// drained tells whether all that another node has queued for this one has come.
func (im *importer) drained(name string) bool {
	l := im.node.LinkTo(name)
	if l == nil {
		return false
	}
	r, _ := l.AskUntil(im.ctx, mesh.Call{Verb: mesh.AskDrain, Name: im.options.Name, Level: mesh.AllLevels})
	return r.Yes
}

func (im *importer) move(sessions []*router.Unreplicated) (done bool) {
	log := im.options.Log.With().Int("sessions", len(sessions)).Logger()
	log.Info().Msg("this node's stored sessions are to move into the replicated log")
	if !mesh.Poll(im.ctx, im.Joined) || !im.await(func() []string { return slices.DeleteFunc(im.knownPeers(), im.drained) }) {
		return false
	}
	for chunk := range slices.Chunk(sessions, importChunk) {
		for _, s := range chunk {
			s.Detach()
		}
		if !im.insist(func() error { return errors.Join(im.router.Sync(), im.copySessions(chunk)) }) {
			return false
		}
		for _, s := range chunk {
			s.Remove()
		}
		if !im.insist(im.router.Sync) {
			return false
		}
		for _, s := range chunk {
			im.held.Delete(s.ID)
		}
	}
	log.Info().Msg("this node's stored sessions have moved into the replicated log")
	return true
}

// insist repeats a step until it succeeds, or the replica closes. The pause is random, as two nodes may want one session.
func (im *importer) insist(step func() error) bool {
	for longest := 100 * time.Millisecond; ; longest = min(2*longest, importReminder) {
		err := step()
		if err == nil || im.ctx.Err() != nil {
			return err == nil
		}
		im.options.Log.Warn().Err(err).Msg("stored sessions have not moved into the replicated log yet; this is tried again")
		select {
		case <-time.After(rand.N(longest)):
		case <-im.ctx.Done():
		}
	}
}
