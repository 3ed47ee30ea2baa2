package memory

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestIntakeWaitsForRoomAndThenOverdraws(t *testing.T) {
	const size = 1 << 20
	for name, c := range map[string]struct {
		packet           int
		freedIn, waited  time.Duration
		chargedMeanwhile int64
	}{
		"small":    {freePacket, time.Hour, 0, size},
		"room":     {size / 2, time.Millisecond, time.Millisecond, size / 2},
		"no room":  {size / 2, time.Hour, time.Second, size + size/2},
		"too much": {2 * size, time.Hour, 0, 3 * size},
	} {
		synctest.Test(t, func(t *testing.T) {
			b, began := NewBudget(size), time.Now()
			b.Add(size)
			defer time.AfterFunc(c.freedIn, func() { b.Add(-size) }).Stop()
			in := Intake{Budget: b, Patience: time.Second}
			in.Reserve(t.Context(), c.packet)
			if waited, used := time.Since(began), b.used.Load(); waited != c.waited || used != c.chargedMeanwhile {
				t.Errorf("%s: waited %v with %d charged, want %v and %d", name, waited, used, c.waited, c.chargedMeanwhile)
			}
			if in.Release(); b.used.Load()%size != 0 || b.used.Load() > size {
				t.Errorf("%s: %d bytes are charged after the release", name, b.used.Load())
			}
		})
	}
}
