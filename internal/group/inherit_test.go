package group

import (
	"slices"
	"testing"
)

// busyAndIdle tells two members apart by which has a job.
func busyAndIdle(a, b *client) (busy, idle *client) {
	if len(a.inHand()) > 0 {
		return a, b
	}
	return b, a
}

func TestAKeyMovesWithItsJobs(t *testing.T) {
	example(t, func(r *rig) {
		first := r.member("first")
		r.publish(job("1", low, "reserve=k"), job("2", low, "reserve=k"), job("3", low, "reserve=k"))
		a, b := r.member("a"), r.member("b")
		first.end()
		r.publish(job("4", low, "reserve=k"), job("other", low))
		r.expect(slices.Sorted(slices.Values(slices.Concat(a.inHand(), b.inHand()))), "1 other")
		if a.inHand()[0] != "1" {
			a = b
		}
		r.expect(a.finishAll(), "1 2 3 4")
	})
}

func TestAReleaseThatMovesFreesTheNewMember(t *testing.T) {
	example(t, func(r *rig) {
		first := r.member("first")
		r.publish(job("1", low, "reserve=k"), job("2", low, "release=k"))
		heir := r.member("heir")
		first.end()
		r.publish(job("3", low, "reserve=other"))
		r.expect(heir.finishAll(), "1 2 3")
	})
}

func TestAnOfflineMembersKeyedJobsGoToOneNewcomer(t *testing.T) {
	example(t, func(r *rig) {
		first := r.member("first")
		r.publish(job("1", low, "reserve=k"), job("2", low, "reserve=k"), job("3", low, "reserve=k"))
		first.disconnect()
		heir, idle := busyAndIdle(r.member("a"), r.member("b"))
		r.expect(idle.finishAll(), "")
		r.expect(heir.finishAll(), "1 2 3")
	})
}

func TestAKeyMovesToAnotherNode(t *testing.T) {
	example(t, func(r *rig) {
		n, first := r.otherNode(), r.member("first")
		r.publish(job("1", low, "reserve=k"), job("2", low, "reserve=k"), job("3", low, "release=k"))
		n.describe(remote("a", 0), remote("b", 1))
		n.calls = nil
		first.end()
		r.expect(n.receive(), "1>a 2>a 3>a")
		r.expect(n.calls, "hold(a,k,true) hold(a,k,false)")
	})
}
