package hooks

import (
	"testing"
	"time"
)

func TestOnlyARunOfQuickWaitsMakesAConnectionBusy(t *testing.T) {
	var a activity
	now := time.Now()
	busyWaits := func(waits int, gap time.Duration) (busy int) {
		for range waits {
			if now = now.Add(gap); a.busy(now) {
				busy++
			}
		}
		return busy
	}
	if got := busyWaits(1000, time.Second); got != 0 {
		t.Errorf("at one wait a second, %d were busy", got)
	}
	if got := busyWaits(1000, time.Millisecond); got < 1000-busyAfter {
		t.Errorf("of 1,000 waits in a second, only %d were busy", got)
	}
	if got := busyWaits(1, 10*time.Second); got != 0 {
		t.Error("it is still busy after ten silent seconds")
	}
}
