package main

import (
	"runtime"
	"sync/atomic"
	"testing"
	"time"
)

func TestGarbageGetsWhatTheQueuesLeave(t *testing.T) {
	const mib = 1 << 20
	for _, c := range []struct {
		live, queueMemory int64
		want              int
	}{
		{0, 1024 * mib, 100},
		{512 * mib, 1024 * mib, 100},
		{640 * mib, 1024 * mib, 60},
		{1024 * mib, 1024 * mib, 20},
		{8192 * mib, 1024 * mib, 20},
		{8 * mib, mib, 100},
		{32 * mib, mib, 50},
	} {
		if got := garbagePercent(c.live, c.queueMemory, false); got != c.want {
			t.Errorf("%d MiB live of %d: %d%%, want %d%%", c.live/mib, c.queueMemory/mib, got, c.want)
		}
	}
}

func TestChurnGetsMoreRoomOnlyWhileMuchIsFree(t *testing.T) {
	const mib = 1 << 20
	for live, want := range map[int64]int{32: 600, 64: 375, 256: 100, 640: 60} {
		if got := garbagePercent(live*mib, 1024*mib, true); got != want {
			t.Errorf("%d MiB live: %d%%, want %d%%", live, got, want)
		}
	}
}

func TestAfterEachCollectionGoesOn(t *testing.T) {
	var calls atomic.Int64
	afterEachCollection(func() { calls.Add(1) })
	for deadline := time.Now().Add(time.Minute); calls.Load() < 3; runtime.GC() {
		if time.Now().After(deadline) {
			t.Fatalf("%d calls, want 3", calls.Load())
		}
	}
}

func TestOnlyASmallHeapThatIsCollectedOftenCountsAsFlooded(t *testing.T) {
	const mib = 1 << 20
	if !flooded(2*mib, 10*time.Millisecond) || flooded(2*mib, time.Second) || flooded(8*mib, 10*time.Millisecond) {
		t.Error("want a flood for 2 MiB every 10 ms, but not every second, and not for 8 MiB")
	}
}
