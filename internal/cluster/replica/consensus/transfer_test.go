package consensus

import (
	"testing"
	"time"
)

func TestTheLogIsKeptWhileANodeTakesASnapshotAndCatchesUp(t *testing.T) {
	var held transfers
	start := time.Unix(1e9, 0)
	expect := func(after time.Duration, want bool) {
		t.Helper()
		if got := held.needLog(start.Add(after)); got != want {
			t.Fatalf("after %v the log is kept: %v", after, got)
		}
	}
	expect(0, false)
	held.begin(start)
	expect(5*time.Minute, true)
	held.end(start.Add(5 * time.Minute))
	expect(5*time.Minute+replayTime-1, true)
	expect(5*time.Minute+replayTime, false)

	start = start.Add(time.Hour)
	held.begin(start) // and it never ends
	expect(longestHold-1, true)
	expect(longestHold, false)
	expect(longestHold+1, true)
}
