package control

import (
	"sync"

	"github.com/priomq/priomq/internal/pace"
	"github.com/priomq/priomq/internal/transport/link"
)

// A payload of this size is cheaper to point at than to copy.
const copyLimit = 1 << 10

// batch is the frames of one write. Batches are pooled, so an idle connection holds none.
type batch struct {
	frames  []link.Frame
	buffer  []byte // the frames' heads, end to end
	open    bool   // the last frame may still grow
	size    int
	replies int // the bytes of it that are control packets

	probe  uint16 // the number of its ping or receipt, or 0
	probed int    // the bytes that an answer to it covers
}

var batches = sync.Pool{New: func() any { return &batch{buffer: make([]byte, 0, pace.MaxWrite)} }}

func (b *batch) reset() {
	clear(b.frames)
	*b = batch{frames: b.frames[:0], buffer: b.buffer[:0]}
	if cap(b.buffer) > 2*pace.MaxWrite {
		b.buffer = make([]byte, 0, pace.MaxWrite)
	}
}

// addWhole adds whole packets, which share a frame with their like. Extended is
// b.buffer with their first bytes appended; tail is the rest, and is not copied.
func (b *batch) addWhole(label byte, extended, tail []byte) {
	added := len(extended) - len(b.buffer)
	b.buffer = extended
	b.size += added + len(tail)
	if !b.open || b.frames[len(b.frames)-1].Label != label {
		b.frames = append(b.frames, link.Frame{Label: label})
	}
	last := &b.frames[len(b.frames)-1]
	last.Head, last.Tail = extended[len(extended)-added-len(last.Head):], tail
	b.open = len(tail) == 0
}

func (b *batch) addFragment(fragment link.Frame) {
	b.frames = append(b.frames, fragment)
	b.size += len(fragment.Head) + len(fragment.Tail)
	b.open = false
}
