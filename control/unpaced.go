package control

import (
	"time"

	"github.com/priomq/priomq/internal/pace"
)

// Control packets are not paced, and many clients are sent nothing else. So the pacer,
// which is larger than all the rest of a dispatcher, is made for the first message.

// writeUnpaced is writeOnce for a dispatcher that has no pacer. It leaves messages and the last write to the next call.
func (d *Dispatcher) writeUnpaced(b *batch) bool {
	d.outbox.mu.Lock()
	if _, waiting := d.planner.mostUrgent(); waiting || d.stopping {
		d.outbox.mu.Unlock()
		d.startPacer()
		return true
	}
	d.woken = false
	d.takeReplies(b)
	d.outbox.mu.Unlock()
	d.send(b, pace.DefaultMSS)
	return d.goIdle(b.size, time.Time{}) // nothing is held, so no timer is set
}

func (d *Dispatcher) startPacer() {
	traits := d.link.Traits()
	config := pace.Config{Fragment: traits.Fragment, Overhead: traits.Overhead, Rate: traits.Rate, HandshakeRTT: traits.HandshakeRTT}
	if d.planner.probes != nil {
		config.Probes = d.planner.probes.kind
	}
	path, visible := d.link.Path()
	d.pacer = new(pace.NewPacer(config, path, visible, time.Now()))
}
