package mesh

import (
	"bufio"
	"cmp"
	"io"
	"time"

	"github.com/priomq/priomq/control"
	"github.com/priomq/priomq/internal/memory"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/router"
	"github.com/priomq/priomq/internal/store"
	"github.com/priomq/priomq/internal/store/acks"
	frames "github.com/priomq/priomq/internal/transport/link"
	"github.com/priomq/priomq/internal/transport/netpoll"
)

const (
	// laneWindow is the most QoS 1 and 2 messages in flight on one lane.
	laneWindow = 4096
	// A lane lets other connections go first after this many deliveries.
	laneTurn = 1024
	// roomPatience is how long a large packet below the top level waits for limits.packet_memory.
	roomPatience = time.Second
)

// lane carries one level both ways. It speaks MQTT's PUBLISH and acknowledgements,
// so each QoS means between nodes what it means toward a client.
type lane struct {
	link       *Link
	level      int
	pipe       *pipe
	client     *router.Client
	dispatcher *control.Dispatcher
	keeper     acks.Keeper
	sealer     sealer
	stored     *store.Commit // of the last message that went to the disk
}

var lanePeer = wire.Peer{Version: wire.V5, ReceiveMaximum: laneWindow, Terse: true}

func newLane(l *Link, level int, p *pipe) *lane {
	ln := &lane{link: l, level: level, pipe: p, client: l.Peer.lanes[level]}
	ln.dispatcher = ln.client.Outbox().Attach(ln, lanePeer, nil, ln.sealer.seal, l.fail)
	ln.keeper = acks.Keeper{Outlet: ln.dispatcher, Peer: lanePeer, Limit: 2 * laneWindow, Withhold: ln.client.Withholder()}
	return ln
}

// Traits implements link.Link.
func (*lane) Traits() frames.Traits { return frames.Traits{} }

// Path implements link.Link. The pipe's window does the pacing.
func (*lane) Path() (frames.Path, bool) { return frames.Path{}, false }

// Send implements link.Link.
func (ln *lane) Send(batch []frames.Frame, _ int) (written int, err error) {
	for _, frame := range batch {
		for _, part := range [...][]byte{frame.Head, frame.Tail} {
			n, err := ln.pipe.Write(part)
			if written += n; err != nil {
				return written, err
			}
		}
	}
	return written, nil
}

func (ln *lane) run() error {
	err := ln.receive(bufio.NewReaderSize(ln.pipe, 16<<10))
	ln.link.fail(err)
	ln.client.Wakes.Flush()
	<-ln.dispatcher.Stop(nil)
	ln.keeper.Wait()
	return err
}

func (ln *lane) receive(reader *bufio.Reader) error {
	var answers []wire.Ack
	intake := memory.Intake{Budget: ln.link.node.options.PacketMemory}
	if ln.level > 0 {
		intake.Patience = roomPatience
	}
	defer intake.Release()
	for worked := 0; ; {
		_, size, err := wire.PeekPacket(reader)
		if err != nil {
			return err
		}
		intake.Reserve(ln.link.ctx, size)
		packet, header, err := wire.ReadPacket(reader, wire.MaxPacket)
		if err != nil {
			return err
		}
		if kind := packet[0] >> 4; kind == wire.Publish {
			err = ln.published(packet[0], packet[header:])
			worked += 4 + ln.client.Offered + len(packet)/256
		} else if ack, ok := wire.ReadAck(kind, packet[header:]); !ok {
			err = io.ErrUnexpectedEOF
		} else if kind == wire.Pubrel {
			_, commit := ln.client.Release(ack.ID)
			ln.keeper.Add(acks.Promise{Commit: commit, Kind: wire.Pubcomp, ID: ack.ID})
		} else {
			answers = append(answers, ack)
		}
		if intake.Release(); err != nil {
			return err
		}
		if turnOver := worked >= laneTurn || len(answers) >= laneTurn; turnOver || !wire.HasPacket(reader) {
			ln.dispatcher.Acked(answers, time.Now())
			ln.dispatcher.Wake()
			ln.client.Wakes.Flush()
			ln.keeper.Flush()
			ln.yieldToDisk()
			if answers, worked = answers[:0], 0; turnOver {
				netpoll.Yield()
			}
		}
	}
}

// yieldToDisk stops a lane that has run far ahead of the disk. Alarms have a lane of their own, which goes on.
func (ln *lane) yieldToDisk() {
	if ln.level > 0 && !ln.stored.Done() && ln.link.node.router.Crowded() {
		select {
		case <-ln.stored.Ended():
		case <-ln.link.ctx.Done():
		}
	}
}

func (ln *lane) published(first byte, body []byte) error {
	d, id, err := unseal(first, body, ln.link.node.levels)
	if err != nil {
		return err
	}
	ln.link.Peer.received[ln.level].Add(1)
	var commit *store.Commit
	if d.Topic == noteTopic { // it is acknowledged too, so that a drain waits for it
		err = ln.link.posted(d.Message)
	} else {
		if d.QoS < 2 || !ln.client.Unreleased(id) {
			ln.link.sessions.Arriving(d)
		}
		commit = ln.relay(d, id)
		ln.stored = cmp.Or(commit, ln.stored)
	}
	switch d.QoS {
	case 1:
		ln.keeper.Add(acks.Promise{Commit: commit, Kind: wire.Puback, ID: id})
	case 2:
		ln.keeper.Add(acks.Promise{Commit: commit, Kind: wire.Pubrec, ID: id})
	}
	return err
}

// relay routes a delivery. A lossless one may overfill its sessions, and the other node is then told.
func (ln *lane) relay(d message.Delivery, id uint16) *store.Commit {
	if backfill := d.Via != nil && d.Via.Share == ""; !d.Lossless || backfill {
		return relay(ln.client, d, id)
	}
	ln.client.Awaited = !ln.link.node.router.Overdrawn(d.Level)
	commit := relay(ln.client, d, id)
	ln.client.Awaited = false
	for filter := range ln.client.FullFilters(d.Message) {
		ln.link.setFull(route{filter, d.Level}, d.Message)
	}
	return commit
}
