package admin

import (
	"fmt"
	"iter"
	"reflect"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"github.com/priomq/priomq/control"
	"github.com/priomq/priomq/internal/router"
	"github.com/priomq/priomq/internal/stats"
)

var oneLevel = []stats.Level{{Name: "low"}}

// withBacklogs yields sessions as the router does, in one value that it overwrites.
func withBacklogs(sizes []int64) iter.Seq[*router.SessionStatus] {
	return func(yield func(*router.SessionStatus) bool) {
		status := router.SessionStatus{Status: control.Status{Levels: make([]control.LevelStatus, 1)}}
		for i, size := range sizes {
			status.ID, status.Levels[0] = fmt.Sprintf("c%03d", i), control.LevelStatus{Waiting: 1, Memory: size}
			if !yield(&status) {
				return
			}
		}
	}
}

func TestSurveyKeepsTheStartOfAFullSort(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		sizes, depth := rapid.SliceOfN(rapid.Int64Range(0, 9), 0, 80).Draw(t, "sizes"), rapid.IntRange(1, 12).Draw(t, "depth")
		want, top := &survey{queued: []Queue{{Messages: int64(len(sizes))}}}, []Session{}
		for status := range withBacklogs(sizes) {
			top = append(top, newSession(status, oneLevel))
			want.queued[0].Bytes += status.Levels[0].Memory
		}
		slices.SortStableFunc(top, func(a, b Session) int { return int(b.QueuedBytes - a.QueuedBytes) })
		want.all = ranking{len(sizes), top[:min(depth, len(sizes))]}
		want.subscribers = want.all
		if got := takeSurvey(withBacklogs(sizes), oneLevel, depth); !reflect.DeepEqual(got, want) {
			t.Fatalf("got  %+v\nwant %+v", got, want)
		}
	})
}

func TestRequestsShareASlowWalkForUnderASecond(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		walks := 0
		s := surveyor{levels: oneLevel, sessions: func(yield func(*router.SessionStatus) bool) {
			walks++
			time.Sleep(300 * time.Millisecond)
			withBacklogs(make([]int64, 500))(yield)
		}}
		for _, step := range []struct {
			after                 time.Duration
			offset, listed, walks int
		}{{0, 0, 10, 1}, {800 * time.Millisecond, 50, 10, 1}, {199 * time.Millisecond, 0, 10, 2}, {0, 495, 5, 3}, {0, 9000, 0, 3}} {
			time.Sleep(step.after)
			if page := s.page(step.offset, 10, false); len(page.Sessions) != step.listed || page.Total != 500 || walks != step.walks {
				t.Errorf("%+v: listed %d of %d after %d walks", step, len(page.Sessions), page.Total, walks)
			}
		}
	})
}

func TestOneWalkServesTheTotalsAndTheSubscribers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		walks := 0
		s := surveyor{levels: oneLevel, sessions: func(yield func(*router.SessionStatus) bool) {
			walks++
			time.Sleep(time.Millisecond)
			for i := range 3 * defaultLimit { // these fill the list of all sessions
				yield(&router.SessionStatus{ID: fmt.Sprint("a-publisher-", i)})
			}
			yield(&router.SessionStatus{ID: "idle", Subscriptions: 1})
			withBacklogs([]int64{5, 7})(yield)
		}}
		all := s.recent(0).all.total
		var listed []string
		for _, session := range s.page(0, 10, true).Sessions {
			listed = append(listed, fmt.Sprint(session.ID, session.Levels))
		}
		if want := []string{"c001[{low 1 7}]", "c000[{low 1 5}]", "idle[]"}; walks != 1 || all != 303 || !slices.Equal(listed, want) {
			t.Errorf("after %d walks it lists %v of %d sessions", walks, listed, all)
		}
	})
}

func TestSurveyNamesOverrunSessionsThatHaveNoBacklog(t *testing.T) {
	sessions := func(yield func(*router.SessionStatus) bool) {
		withBacklogs([]int64{5, 6, 7})(yield)
		for _, id := range strings.Fields("k b l m a $priomq/bridge/up h c g d f e") {
			status := router.SessionStatus{ID: id, Status: control.Status{Pacing: "kernel", Overrun: true}}
			if id == "a" {
				status.Pacing = "receipts"
			}
			yield(&status)
		}
	}
	got := takeSurvey(sessions, oneLevel, 2).overruns
	var ids []string
	for _, o := range got.first {
		ids = append(ids, o.ID)
	}
	if want := strings.Fields("$priomq/bridge/up a b c d e f g h k"); got.count != 12 || !slices.Equal(ids, want) {
		t.Fatalf("named %v of %d, want %v of 12", ids, got.count, want)
	}
	for i, want := range []string{`"rate" on the bridge`, `"rate" on its listener`, `"pacing: receipts" on its listener`} {
		if o := got.first[i]; !strings.Contains(o.Fix, want) {
			t.Errorf("%+v does not say %s", o, want)
		}
	}
}
