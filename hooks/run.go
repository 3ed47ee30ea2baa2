package hooks

import "time"

// Decoding and routing grow a goroutine's stack to 16 KB, which waiting for bytes does not need. So a quiet connection
// gives up its goroutine and its buffers each time. A busy one keeps them, as growing a stack takes microseconds.

const (
	// A connection is busy once it has waited busyAfter times more than once in each quietInterval.
	quietInterval = 200 * time.Millisecond
	busyAfter     = 16
)

// activity is a leaky bucket of a connection's waits for bytes.
type activity struct{ emptyAt time.Time }

// busy counts a wait.
func (a *activity) busy(now time.Time) bool {
	level := min(max(a.emptyAt.Sub(now), 0)+quietInterval, 2*busyAfter*quietInterval)
	a.emptyAt = now.Add(level)
	return level > busyAfter*quietInterval
}

func (c *conn) handshake() (err error) {
	defer c.survive(&err)
	return c.engine.mochi.EstablishConnection("", c)
}

// run goes on from a step that ended with err, until the connection ends or is quiet.
func (c *conn) run(err error) {
	if err == nil {
		err = c.readUntilQuiet()
	}
	if err != nil {
		c.finish(err)
	} else {
		c.link.Continue(c.resume)
	}
}

func (c *conn) readUntilQuiet() (err error) {
	defer c.survive(&err)
	for !c.drained() || c.activity.busy(c.now) {
		if err = c.next(); err == nil && len(c.unfed) > 0 {
			err = c.decode()
		}
		if err != nil {
			return err
		}
		if c.drained() {
			c.returnDecoder() // the next connection finds it in the processor's cache
		}
	}
	c.forgetPacket()
	c.returnDecoder()
	c.rest()
	c.flush() // on the stack that has grown
	return nil
}

// drained tells that all that has arrived is dealt with.
func (c *conn) drained() bool {
	return len(c.unread) == 0 && !c.filled && !c.taken && !c.ended && c.hold == nil
}

func (c *conn) resume() { c.run(c.awaitBytes()) }

func (c *conn) awaitBytes() (err error) {
	defer c.survive(&err)
	return c.receive(0)
}
