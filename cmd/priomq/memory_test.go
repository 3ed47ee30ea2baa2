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

func TestAFloodGetsMoreRoomOnlyWhileTheHeapIsSmall(t *testing.T) {
	const mib = 1 << 20
	for _, c := range []struct {
		live, queueMemory int64
		want              int
	}{{2, 1024, 1200}, {12, 1024, 400}, {2, 64, 400}, {49, 1024, 0}, {17, 64, 0}} {
		if got := floodPercent(c.live*mib, c.queueMemory*mib); got != c.want {
			t.Errorf("%d MiB live of %d: %d%%, want %d%%", c.live, c.queueMemory, got, c.want)
		}
	}
}

func TestAQuietBrokerGetsLessRoomOnceItsHeapIsLarge(t *testing.T) {
	const mib = 1 << 20
	for live, want := range map[int64]int{0: 100, 8: 100, 32: 50, 64: 30, 4096: 30} {
		if got := thriftyPercent(live * mib); got != want {
			t.Errorf("%d MiB live: %d%%, want %d%%", live, got, want)
		}
	}
}
