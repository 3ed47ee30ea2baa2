package group

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/priomq/priomq/internal/mqtt/condition"
)

func TestEqualsTakeTurns(t *testing.T) {
	example(t, func(r *rig) {
		second, first := r.member("second"), r.member("first")
		for _, c := range []*client{first, second, first, second, first, second} {
			r.publish(job("j", low))
			r.expect(c.finish(), "j")
		}
	})
}

func TestAFreeMemberTakesTheMostUrgentJobFirst(t *testing.T) {
	example(t, func(r *rig) {
		stalled := r.member("stalled", "cpu=1")
		r.publish(job("begun", low), job("bulk1", low), job("bulk2", low), job("bound", low, "anycast=min:cpu"), job("status", medium), job("alarm", high))
		r.expect(r.member("free").finishAll(), "alarm status bulk1 bulk2")
		r.expect(stalled.finishAll(), "begun bound")
	})
}

func TestAJobGoesOnlyToAMemberThatMayReadIt(t *testing.T) {
	example(t, func(r *rig) {
		allowed, denied := r.member("allowed"), r.member("denied")
		denied.denied = "secret"
		r.publish(job("secret", low), job("secret", low))
		r.expect(denied.finishAll(), "")
		r.expect(allowed.finishAll(), "secret secret")
	})
}

func TestJobsOutliveTheirMember(t *testing.T) {
	for how, c := range map[string]struct {
		leave func(*client)
		moved string
	}{
		"disconnected": {(*client).disconnect, "begun waiting"},
		"ended":        {(*client).end, "begun waiting"},
		"unsubscribed": {(*client).unsubscribe, "waiting"},
	} {
		t.Run(how, func(t *testing.T) {
			example(t, func(r *rig) {
				leaver := r.member("leaver", "cpu=1")
				r.publish(job("begun", low), job("waiting", low, "anycast=min:cpu"))
				heir := r.member("heir")
				c.leave(leaver)
				r.expect(heir.finishAll(), c.moved)
				r.expect(r.drops(), "")
			})
		})
	}
}

func TestJobsOfAnOfflineMemberGoToOneThatComesLater(t *testing.T) {
	example(t, func(r *rig) {
		offline := r.member("offline")
		r.publish(job("begun", low))
		offline.disconnect()
		r.publish(job("bound", low, "anycast=min:cpu"), job("alarm", high))
		r.expect(r.member("late").finishAll(), "alarm begun bound")
		offline.connect()
		r.expect(offline.finishAll(), "")
	})
}

func TestAnOrphanWaitsAMinuteForAMemberToQualify(t *testing.T) {
	example(t, func(r *rig) {
		leaver, heir := r.member("leaver", "a=1", "b=1"), r.member("heir")
		r.publish(job("lucky", high, "where=a=1"), job("unlucky", low, "where=b=1"))
		leaver.end()
		r.wait(58 * time.Second)
		r.expect(heir.inHand(), "")
		r.must(heir.report("a=1"))
		r.wait(time.Second)
		r.expect(heir.finishAll(), "lucky")
		r.expect(r.drops(), "")
		r.wait(2 * time.Second)
		r.expect(r.drops(), "low:no_member")
	})
}

func TestJobsEndWithTheirGroup(t *testing.T) {
	example(t, func(r *rig) {
		last := r.member("last")
		r.publish(job("begun", low), job("waiting", high))
		r.expect(r.table.Filters(), crew)
		last.end()
		r.expect(r.drops(), "high:session_ended low:session_ended")
		r.expect(r.table.Filters(), "")
	})
}

func TestAJobThatTenMembersLeaveWithIsAbandoned(t *testing.T) {
	example(t, func(r *rig) {
		victim := r.member("0")
		r.publish(job("poison", low))
		for i := range 10 {
			r.expect(victim.inHand(), "poison")
			next := r.member(fmt.Sprint(i + 1))
			victim.end()
			victim = next
		}
		r.expect(victim.inHand(), "")
		r.expect(r.drops(), "low:abandoned")
	})
}

func TestAWaitingJobMovesWhenAReservationRunsOut(t *testing.T) {
	example(t, func(r *rig) {
		reserved := r.member("reserved")
		r.publish(job("first", low, "reserve=a"))
		r.expect(reserved.finish(), "first")
		r.member("stalled")
		r.publish(job("begun", low), job("waiting", low))
		r.wait(reservation - time.Second)
		r.expect(reserved.inHand(), "")
		r.wait(2 * time.Second)
		r.expect(reserved.inHand(), "waiting")
	})
}

func TestSingleJobsGoToTheBestReport(t *testing.T) {
	example(t, func(r *rig) {
		cool, hot := r.member("cool", "cpu=0.1"), r.member("hot", "cpu=0.9")
		for range 3 {
			r.publish(job("least", low, "anycast=min:cpu"), job("most", low, "anycast=max:cpu"))
			r.expect(append(cool.finish(), hot.finish()...), "least most")
			r.wait(time.Second)
		}
	})
}

func TestReportsAreCheckedBoundedAndEndWithTheConnection(t *testing.T) {
	example(t, func(r *rig) {
		c := r.member("c", "cpu=0.5")
		for i := range condition.MostNumbers - 1 {
			r.must(c.report(fmt.Sprint("n", i, "=1")))
		}
		for number, want := range map[string]string{
			"cpu=NaN": "not a number", "cpu=" + strings.Repeat("1", 101): "not a number",
			"queue=1": "cannot name a number", "a/b=1": "cannot name a number", "more=1": "32 numbers",
		} {
			if err := c.report(number); err == nil || !strings.Contains(err.Error(), want) {
				r.t.Fatalf("%s gave %v, want %q", number, err, want)
			}
		}
		r.publish(job("kept", low, "where=cpu=0.5"))
		r.must(c.report("cpu="))
		r.must(c.report("more=1"))
		r.publish(job("removed", high, "where=cpu=0.5"), job("added", low, "where=more=1"))
		r.expect(c.finishAll(), "kept added")
		c.disconnect()
		c.connect()
		r.publish(job("forgotten", medium, "where=more=1"))
		r.expect(r.drops(), "high:no_member medium:no_member")
	})
}
