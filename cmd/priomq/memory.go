package main

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"github.com/priomq/priomq/internal/memory"
)

// The room for garbage is between these percentages of the live heap, and is not cut below minRoom.
const (
	leastPercent = 20
	usualPercent = 100
	mostPercent  = 600
	minRoom      = 16 << 20
	// Collections that come closer than this, and free the heap down to the same size, are churn.
	churnPause = 2 * time.Second
	// Garbage that comes faster than floodRate, in bytes a second, is a flood of messages. A small heap would
	// then be collected after every few thousand, so it gets up to floodRoom.
	floodRate = 32 << 20
	floodRoom = 48 << 20
	// leastHeap is what the runtime takes a smaller live heap for.
	leastHeap = 4 << 20
	// A broker that allocates less than quietRate, in bytes a second, collects seldom even with quietPercent.
	quietRate    = 8 << 20
	quietPercent = 30
	// releasePause is the least time between two releases of free memory.
	releasePause = time.Minute
)

// boundGarbage keeps the process near limits.queue_memory when the queues are full. Left
// alone, the collector lets the heap grow to twice its live size. A fixed memory limit
// would not do: a broker with many connections or retained messages would pass it, and
// then do little but collect. So that is set only near the end of the memory that the process
// may use. GOGC or GOMEMLIMIT in the environment turns this off.
func boundGarbage(queueMemory int64) {
	if os.Getenv("GOGC") != "" || os.Getenv("GOMEMLIMIT") != "" {
		return
	}
	if allowed := memory.Allowed().Bytes; allowed > 0 {
		debug.SetMemoryLimit(allowed / 4 * 3)
	}
	sample := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/heap/allocs:bytes"}}
	var last struct {
		percent int
		live    int64
		garbage int64 // since the start
		at      time.Time
	}
	collected := make(chan struct{}, 1)
	go releaseWhenQuiet(collected)
	afterEachCollection(func() {
		select {
		case collected <- struct{}{}:
		default:
		}
		metrics.Read(sample)
		live := int64(sample[0].Value.Uint64())
		churns := time.Since(last.at) < churnPause && live > minRoom && live < last.live+last.live/8
		percent := garbagePercent(live, queueMemory, churns)
		garbage := int64(sample[1].Value.Uint64()) - live
		switch seconds := time.Since(last.at).Seconds(); {
		case float64(garbage-last.garbage) > floodRate*seconds:
			percent = max(percent, floodPercent(live, queueMemory))
		case float64(garbage+live-last.garbage-last.live) < quietRate*seconds:
			percent = min(percent, thriftyPercent(live))
		}
		if percent != last.percent { // setting it stops the world
			debug.SetGCPercent(percent)
		}
		last.percent, last.live, last.garbage, last.at = percent, live, garbage, time.Now()
	})
}

// thriftyPercent is for a quiet broker, whose many connections would else each take twice their memory.
func thriftyPercent(live int64) int {
	return int(min(max(100*minRoom/max(live, 1), quietPercent), usualPercent))
}

// releaseWhenQuiet gives the system back what a burst has left free, such as the stacks of thousands
// of clients that connected at once. The runtime would keep much of that for minutes.
func releaseWhenQuiet(collected <-chan struct{}) {
	read := func(name string) int64 {
		sample := []metrics.Sample{{Name: name}}
		metrics.Read(sample)
		return int64(sample[0].Value.Uint64())
	}
	for range collected {
		before := read("/gc/heap/allocs:bytes")
		time.Sleep(time.Second)
		for read("/gc/heap/allocs:bytes")-before >= quietRate {
			before = read("/gc/heap/allocs:bytes")
			time.Sleep(time.Second)
		}
		if read("/memory/classes/heap/free:bytes") > max(read("/gc/heap/live:bytes")*quietPercent/100, minRoom) {
			runtime.GC() // a sync.Pool lets go only at the second collection
			debug.FreeOSMemory()
			time.Sleep(releasePause)
		}
	}
}

// floodPercent gives garbage a sixteenth of queueMemory, between minRoom and floodRoom. It is 0 for a heap that is larger than that.
func floodPercent(live, queueMemory int64) int {
	room := min(max(queueMemory/16, minRoom), floodRoom)
	if live > room {
		return 0
	}
	return int(100 * room / max(live, leastHeap))
}

// garbagePercent lets garbage have what the live heap leaves of queueMemory. Under churn
// it may have more than usual, up to a quarter of that: each collection marks every
// subscription and session, so many of those would else slow every message.
func garbagePercent(live, queueMemory int64, churns bool) int {
	room := max(queueMemory-live, minRoom)
	switch {
	case room < live:
		return max(int(100*room/live), leastPercent)
	case churns:
		return int(min(max(100*(room/4)/live, usualPercent), mostPercent))
	default:
		return usualPercent
	}
}

func afterEachCollection(do func()) {
	runtime.AddCleanup(new(*byte), func(do func()) {
		do()
		afterEachCollection(do)
	}, do)
}
