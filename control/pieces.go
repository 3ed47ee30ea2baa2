package control

import (
	"github.com/priomq/priomq/internal/mqtt/split"
	"github.com/priomq/priomq/internal/pace"
	"github.com/priomq/priomq/internal/transport/link"
)

// A large packet of a lower level is written in pieces, without being copied. In split mode each level
// may have one under way, and others pass it. Otherwise there is one at most, and all else waits for
// its end; the pieces then only keep it from filling a link that other connections share.

// pieceSize returns the most of a level's packet that goes in one frame, or 0 for all of it.
func (p *planner) pieceSize(level, size int, room pace.Allowance) int {
	switch {
	case level == 0:
	case p.split && size > room.Fragment:
		return room.Fragment
	case !p.split && size > 2*room.Piece:
		return room.Piece
	}
	return 0
}

func (p *planner) unsent(level int) int {
	if p.halves == 0 {
		return 0
	}
	return len(p.halfSent[level].Head) + len(p.halfSent[level].Tail)
}

func (p *planner) firstHalfSent() int {
	for level := 0; p.halves > 0 && level < len(p.halfSent); level++ {
		if p.unsent(level) > 0 {
			return level
		}
	}
	return -1
}

// startPieces keeps a packet, of which nothing is written yet, for cut.
func (p *planner) startPieces(level int, topic string, packet link.Frame) {
	if p.halfSent == nil {
		p.halfSent, p.halfTopics = make([]link.Frame, len(p.outbox.accounts)), make([]string, len(p.outbox.accounts))
	}
	p.halfSent[level], p.halfTopics[level] = packet, topic
	p.halves++
}

// cut adds the next bytes of a half-sent packet to the batch.
func (p *planner) cut(b *batch, level, size int) {
	rest := &p.halfSent[level]
	head := min(size, len(rest.Head))
	piece := link.Frame{Head: rest.Head[:head], Tail: rest.Tail[:size-head]}
	rest.Head, rest.Tail = rest.Head[head:], rest.Tail[size-head:]
	last := p.unsent(level) == 0
	if piece.Unfinished = !p.split && !last; p.split {
		piece.Label = split.Fragment(len(p.halfSent)-1-level, last)
	}
	if b.addFragment(piece); last {
		*rest, p.halfTopics[level] = link.Frame{}, ""
		p.halves--
		p.probes.packetEnded(b, level)
	}
	p.shares.sent(level, size)
}

// midPacket tells whether the stream is inside a packet, so that nothing else can be written.
func (p *planner) midPacket() bool { return !p.split && p.halves > 0 }

// continuePacket adds what may go of that packet, or at the connection's end all of it.
func (p *planner) continuePacket(b *batch, room pace.Allowance, all bool) {
	level := p.firstHalfSent()
	if size := p.unsent(level); all || room.Lower > 0 && room.Piece == 0 {
		p.cut(b, level, size)
	} else if room.Lower > 0 {
		p.cut(b, level, min(size, room.Piece))
	}
}
