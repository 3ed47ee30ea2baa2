package broker

import (
	"context"
	"sync/atomic"
)

// life is how far a broker is from New to its end.
type life struct {
	claimed  atomic.Bool // by Run or by Close, whichever will release it
	stopping atomic.Bool
	wanted   context.Context // ends at Close
	close    context.CancelFunc
	ended    chan struct{}
	err      error // set before that
}

// Close releases the ports, the store and the hooks of a broker that never ran. One that runs it stops as
// the end of Run's context does, and waits for that, so a hook must call it on another goroutine.
// Further calls return the same error.
func (b *Broker) Close() error {
	if b.life.close(); !b.life.claimed.Swap(true) {
		b.endBridges()
		return b.end(false)
	}
	<-b.life.ended
	return b.life.err
}

// end follows the last connection.
func (b *Broker) end(ran bool) error {
	defer close(b.life.ended)
	b.reloading.Lock() // a hook that is being added is stopped too
	b.life.stopping.Store(true)
	b.reloading.Unlock()
	b.engine.Close(ran)
	if b.life.err = b.release(); b.life.err == nil && ran {
		b.log.Info().Msg("priomq has stopped")
	}
	b.closeLog()
	return b.life.err
}
