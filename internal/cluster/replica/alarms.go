package replica

import (
	"bufio"
	"encoding/binary"
	"io"
	"net"
	"slices"
	"sync"

	"github.com/priomq/priomq/control"
	"github.com/priomq/priomq/internal/cluster/replica/express"
	"github.com/priomq/priomq/internal/cluster/replica/machine"
	"github.com/priomq/priomq/internal/group"
	"github.com/priomq/priomq/internal/memory"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/mqtt/wire"
)

// A top-level QoS 1 message goes to every node at once, as well as into the log, so
// that a connected subscriber waits for no quorum. Past these bounds a node gets it from the log alone.
const (
	mostUnsentAlarms = 4096
	mostUnsentBytes  = 8 << 20
)

// alarms numbers this node's copies, and orders those of all nodes.
type alarms struct {
	mu        sync.Mutex
	run       uint64
	numbered  uint64
	links     []*link
	sequencer express.Sequencer[*alarm]
}

// alarm is a copy that has come ahead of the log.
type alarm struct {
	*machine.Publish
	given map[taker]*earlyEntry
}

// taker is a session, which may get one copy for its plain subscriptions and one for each group.
type taker struct {
	*journal
	share string
}

func (a *alarm) givenTo(j *journal, d message.Delivery) *earlyEntry {
	if a == nil {
		return nil
	}
	return a.given[taker{j, shareOf(d)}]
}

func (a *alarms) follow(node machine.Node) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.sequencer.Start(node.Name, node.Run, node.Express)
}

// proposeAlarm keeps the lock throughout, so that the copies and the log have one order.
func (r *Replica) proposeAlarm(p proposal, publish *machine.Publish) {
	var wakes control.Wakes
	defer wakes.Flush()
	a := &r.alarms
	a.mu.Lock()
	defer a.mu.Unlock()
	a.numbered++
	publish.Express = a.numbered
	batch := &machine.Batch{Node: r.options.Name, Run: a.run, Commands: []machine.Command{publish}}
	if len(a.links) > 0 {
		frame := batch.Encode()
		for _, l := range a.links {
			l.offerAlarm(frame)
		}
	}
	r.takeCopy(batch, publish, &wakes)
	r.enqueue(p, true)
}

func (l *link) offerAlarm(frame []byte) {
	if len(l.alarms) < cap(l.alarms) && l.queued.Load() < mostUnsentBytes {
		l.queued.Add(int64(len(frame)))
		l.alarms <- frame
	}
}

func (l *link) sendAlarms() {
	writer := bufio.NewWriter(l.Dial(0))
	for _ = writer.WriteByte(forAlarms); len(l.alarms) > 0 || writer.Flush() == nil; {
		select {
		case frame := <-l.alarms:
			_, _ = writer.Write(binary.BigEndian.AppendUint32(nil, uint32(len(frame))))
			_, _ = writer.Write(frame) // Flush reports it
			l.queued.Add(-int64(len(frame)))
		case <-l.Context().Done():
			return
		}
	}
}

func (l *link) receiveAlarms(conn net.Conn) {
	var wakes control.Wakes
	intake := memory.Intake{Budget: l.replica.options.PacketMemory}
	defer intake.Release()
	for reader := bufio.NewReader(conn); ; wakes.Flush() {
		intake.Release()
		var size uint32
		if binary.Read(reader, binary.BigEndian, &size) != nil || size > 2*wire.MaxPacket {
			return
		}
		intake.Reserve(l.Context(), int(size))
		frame := make([]byte, size)
		if _, err := io.ReadFull(reader, frame); err != nil {
			return
		}
		batch, err := machine.Decode(frame)
		if err != nil || len(batch.Commands) != 1 {
			return
		}
		if publish, ok := batch.Commands[0].(*machine.Publish); ok && publish.Message.Level == 0 {
			l.replica.alarms.mu.Lock()
			l.replica.takeCopy(batch, publish, &wakes)
			l.replica.alarms.mu.Unlock()
		}
	}
}

// The caller of takeCopy, giveAll and catchUp holds alarms.mu.

func (r *Replica) takeCopy(batch *machine.Batch, p *machine.Publish, wakes *control.Wakes) {
	if p.Epoch != 0 && !r.machine().Knows(p.Epoch) { // its publisher's messages from another node may be still to come
		return
	}
	r.giveAll(r.alarms.sequencer.Copy(batch.Node, batch.Run, p.Express, p.Message.Cost(), &alarm{Publish: p}), wakes)
}

// giveAll delivers copies to the subscribers that are connected here.
func (r *Replica) giveAll(released []*alarm, wakes *control.Wakes) {
	for _, a := range released {
		for _, to := range append(r.machine().Recipients(a.Message, r.options.Name), r.machine().Chosen(a.Publish, r.options.Name)...) {
			switch j := r.journal(to.Epoch); {
			case j == nil:
			case j.caughtUp == to.Changes+1 && a.give(j, to, wakes):
			default:
				r.catchUp(j, to.Changes, wakes)
			}
		}
	}
}

// catchUp is for a session that may lack an earlier copy, as it was full or had not subscribed yet.
func (r *Replica) catchUp(j *journal, changes uint64, wakes *control.Wakes) {
	if j.caughtUp = 0; !j.takesEarly() {
		return
	}
	for a := range r.alarms.sequencer.Early() {
		if to, wanted := r.machine().Recipient(a.Message, j.epoch); wanted && !a.give(j, to, wakes) {
			return
		}
		for _, to := range r.machine().Chosen(a.Publish, r.options.Name) {
			if to.Epoch == j.epoch && !a.give(j, to, wakes) {
				return
			}
		}
	}
	j.caughtUp = changes + 1
}

// give tells whether later copies may follow.
func (a *alarm) give(j *journal, to machine.Recipient, wakes *control.Wakes) bool {
	if _, denied := slices.BinarySearch(a.Denied, to.Header.ID); denied || a.givenTo(j, to.Delivery) != nil {
		return true
	}
	var entry *earlyEntry
	if shareOf(to.Delivery) == "" && group.OnlyOf(a.Message) != nil {
		j.offer(to.Delivery, wakes)
		entry = new(earlyEntry) // so that the log does not offer it again
	} else {
		entry = j.deliverEarly(to.Delivery, wakes)
	}
	if entry != nil && a.given == nil {
		a.given = map[taker]*earlyEntry{}
	}
	if entry != nil {
		a.given[taker{j, shareOf(to.Delivery)}] = entry
	}
	return entry != nil
}

// alarmLogged delivers an alarm that the log has brought, to those that have not had its copy.
func (r *Replica) alarmLogged(origin string, number uint64, entries []machine.Entry, wakes *control.Wakes) {
	r.alarms.mu.Lock()
	defer r.alarms.mu.Unlock()
	early, _, released := r.alarms.sequencer.Logged(origin, number)
	r.deliver(entries, early, wakes)
	r.giveAll(released, wakes)
}
