package control

import "time"

// pendingCounts gathers what a run of sends or acknowledgements adds to the counters that
// all sessions share, since each update of those costs as much as a delivery.
type pendingCounts struct {
	pool  *Pool
	freed int64

	// The messages of one read have the same time of arrival.
	level       int
	received    time.Time
	sent, timed int64
}

func (c *pendingCounts) send(e *entry, first bool, now time.Time) {
	if e.Level != c.level || e.Received != c.received { // copies of one clock reading, so == is right, and quicker than Equal
		c.flush(now)
		c.level, c.received = e.Level, e.Received
	}
	c.sent++
	// A retained message was not waiting for this subscriber.
	if retained := e.borrowed || e.paged && e.Retain; first && !retained {
		c.timed++
	}
}

func (c *pendingCounts) flush(now time.Time) {
	if c.sent > 0 {
		counts := &c.pool.ledger.Levels[c.level]
		counts.Sent.Add(c.sent)
		counts.Waits.Add(now.Sub(c.received), c.timed)
		c.sent, c.timed = 0, 0
	}
	if c.freed > 0 {
		c.pool.used.Add(-c.freed)
		c.freed = 0
	}
}
