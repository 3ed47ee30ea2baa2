package control

import (
	"slices"

	"github.com/priomq/priomq/internal/mqtt/message"
)

// Excerpt is the start of what waits at one level of an outbox.
type Excerpt struct {
	InMemory []*message.Message
	OnDisk   []message.Span
	// Read is Journal.Read for those spans.
	Read func(level int, span message.Span, bytes int) ([]message.Stored, uint64, error)
}

// NewExcerpt lists at most so many of the messages that wait in memory, and changes nothing.
// The outbox is locked only while pointers are copied.
func NewExcerpt(o *Outbox, level, most int) Excerpt {
	x := Excerpt{InMemory: make([]*message.Message, 0, most)}
	o.mu.Lock()
	defer o.mu.Unlock()
	visited := 0
	for lane := range o.backlog.lanes {
		for e := range o.backlog.lanes[lane].All(level) {
			if visited++; visited > most {
				break
			}
			if !e.tombstone {
				x.InMemory = append(x.InMemory, e.Message)
			}
		}
	}
	if o.diskQueues != nil {
		spans := o.diskQueues[level].spans
		x.OnDisk, x.Read = slices.Clone(spans[:min(len(spans), most)]), o.journal.Read
	}
	return x
}
