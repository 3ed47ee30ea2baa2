package group

import (
	"testing"
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
)

// slowLog has a key reserved for one member, and grants nothing until its channel is closed.
type slowLog struct {
	Log
	key, member string
	commit      chan struct{}
}

func (*slowLog) Available() bool                                        { return true }
func (l *slowLog) ReservedIn(string, string) string                     { return l.member }
func (*slowLog) ReservedMember(string, string, *message.Message) string { return "" }
func (*slowLog) Renew(string, string, time.Duration)                    {}

func (*slowLog) Free(string, []string, []string, *message.Message) func() error {
	return func() error { return nil }
}

func (*slowLog) Spread() {}

func (l *slowLog) ReservedFor(id string, _ time.Time) string {
	return map[string]string{l.member: l.key}[id]
}

func (l *slowLog) Reserve(Hold, time.Duration, bool) bool {
	<-l.commit
	return false
}

func TestOtherNodesHearOfAKeysNewMemberBeforeTheCommit(t *testing.T) {
	example(t, func(r *rig) {
		log := &slowLog{key: "k", member: "first", commit: make(chan struct{})}
		r.table.Replicate(log)
		first := r.member("first")
		r.publish(job("1", low, "reserve=k"))
		heir := r.member("heir")
		first.end()
		held := func() []string { return []string{r.table.Describe(crew)[0].Held} }
		r.expect(heir.inHand(), "1")
		r.expect(held(), "k")
		close(log.commit)
		r.settle()
		r.expect(held(), "")
	})
}

func TestAKeyGoesToTheMemberThatAnotherNodeHasClaimed(t *testing.T) {
	example(t, func(r *rig) {
		r.table.Replicate(&slowLog{})
		n, claimed := r.otherNode(), remote("claimed", 5)
		claimed.Held, claimed.HeldFor = "k", claimTime
		n.describe(remote("idle", 0), claimed)
		r.publish(job("1", low, "release=other"), job("2", low, "release=k"))
		r.expect(n.receive(), "1>idle 2>claimed")
	})
}
