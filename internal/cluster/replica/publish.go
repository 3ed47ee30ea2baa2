package replica

import (
	"slices"

	"github.com/priomq/priomq/control"
	"github.com/priomq/priomq/internal/auth"
	"github.com/priomq/priomq/internal/cluster/replica/machine"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/router"
	"github.com/priomq/priomq/internal/stats"
	"github.com/priomq/priomq/internal/store"
	"github.com/priomq/priomq/internal/store/acks"
)

const noQuorumReason = "this node cannot reach a majority of the cluster; try another node, or again later"

var (
	// Its code is the one on which a bridge tries again.
	errNoQuorum = &acks.Refusal{Code: wire.QuotaExceeded, Reason: noQuorumReason}
	errNoRoom   = &acks.Refusal{Code: wire.QuotaExceeded, Reason: "the broker has no room for it now; try again later"}
	// The client must ask again on a new connection, where the cluster knows whether it was done.
	errInDoubt = &acks.Refusal{Code: wire.Busy, Reason: noQuorumReason, InDoubt: true}
)

// Available implements router.Log.
func (r *Replica) Available() bool { return r.available.Load() && r.imported() }

// Crowded implements router.Log.
func (r *Replica) Crowded() bool { return r.crowded.Load() }

// Wants implements router.Log.
func (r *Replica) Wants(m *message.Message) bool {
	if r.behind.Load() || r.importer.pending() {
		return true
	}
	if !r.restricted() {
		return r.machine().Wanted(m)
	}
	return slices.ContainsFunc(r.machine().Recipients(m, ""), func(to machine.Recipient) bool { return r.mayRead(to, m) })
}

// HasRoom implements router.Log.
func (r *Replica) HasRoom(m *message.Message) bool {
	sessions := r.machine()
	return !r.Available() || !r.Crowded() && r.groupsHaveRoom(m) && !slices.ContainsFunc(sessions.Recipients(m, ""), func(to machine.Recipient) bool {
		return r.mayRead(to, m) && !sessions.HasRoom(to.Session, m, r.options.Limits)
	})
}

func (r *Replica) restricted() bool { return r.router.Restricted("") || r.machine().HasGrants() }

// cachedAccess is the tag of a session.
type cachedAccess struct {
	policy *router.Policy
	epoch  uint64
	access *auth.Access
}

func (r *Replica) mayRead(to machine.Recipient, m *message.Message) bool {
	cached, _ := to.Tag.Load().(*cachedAccess)
	if policy := r.router.Policy(); cached == nil || cached.policy != policy || cached.epoch != to.Epoch {
		cached = &cachedAccess{policy, to.Epoch, policy.AccessOf(&to.Header)}
		to.Tag.Store(cached)
	}
	return cached.access.MayRead(m.Topic)
}

// denied lets the decisions of this node's access rules travel with the command.
func (r *Replica) denied(m *message.Message) (ids []string) {
	if !r.restricted() {
		return nil
	}
	for _, to := range r.machine().Recipients(m, "") {
		if !r.mayRead(to, m) {
			ids = append(ids, to.Header.ID)
		}
	}
	slices.Sort(ids)
	return ids
}

// Append implements router.Log.
func (r *Replica) Append(e router.Entry) *store.Commit {
	m, commit := e.Message, store.Elsewhere(e.Local)
	if !r.imported() {
		settleAll(e.Jobs)
		r.options.Ledger.Drop(stats.NoQuorum, m.Level, m.Sender)
		commit.End(0, errImporting)
		return commit
	}
	publish := &machine.Publish{Message: m, Awaited: e.Awaited, Answerable: e.Answerable && e.Accepted == 0, Denied: r.denied(m)}
	publish.Jobs, publish.OnlyJobs = r.choices(e.Jobs), e.OnlyJobs
	if j, ok := e.From.(*journal); ok {
		if publish.Epoch = j.epoch; m.QoS == 2 {
			publish.PacketID = e.PacketID
		}
	}
	refuse := func(inDoubt bool) {
		if r.options.Ledger.Drop(stats.NoQuorum, m.Level, m.Sender); inDoubt && m.QoS == 2 {
			commit.End(0, errInDoubt)
		} else {
			commit.End(0, errNoQuorum)
		}
	}
	abandoned := func(inDoubt bool) {
		settleAll(e.Jobs)
		refuse(inDoubt)
	}
	p := proposal{command: publish, bytes: m.Cost(), abandoned: abandoned, applied: func(o *machine.Outcome) {
		switch settleAll(e.Jobs); {
		case o.Stale:
			refuse(publish.Epoch != 0)
		case publish.Answerable && o.Offered > 0 && o.Accepted == 0:
			commit.End(0, errNoRoom)
		default:
			commit.End(e.Offered-e.Accepted+o.Offered-o.Accepted, nil)
		}
	}}
	if m.Level == 0 && m.QoS == 1 && !e.OnlyJobs {
		r.proposeAlarm(p, publish)
	} else {
		r.enqueue(p, m.Level == 0)
	}
	return commit
}

// backfill gives a retained message to the sessions that have had their topic's
// old one, and whose subscription comes later in the log.
func (r *Replica) backfill(m *message.Message, served []machine.Entry, wakes *control.Wakes) {
	for _, j := range r.subscribers() {
		if !slices.ContainsFunc(served, func(e machine.Entry) bool { return e.Epoch == j.epoch && shareOf(e.Delivery) == "" }) && r.router.Groups().OnTier(m) {
			j.backfill(m, wakes)
		}
	}
}
