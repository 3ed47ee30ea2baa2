package machine

import (
	"slices"
	"strconv"
	"strings"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/stats"
	"github.com/priomq/priomq/internal/store"
)

// endedPrefix begins the id of a session that has ended, and may still have jobs of its groups.
const endedPrefix = "$priomq/ended/"

// Job names the member that a node has chosen in one group. If that one has
// left by the time the log brings the choice, the next in turn that is not reserved takes its place.
type Job struct {
	Share  string // the group's whole filter
	Member string // empty if the machine has nothing to deliver
	Node   string // of a member whose queue is not in the machine, or else empty
	Tries  uint8  // how many members have left with it in hand
}

// Move takes a job off one member's queue and gives it to another, or does neither.
type Move struct {
	Epoch uint64
	// Any node may move the jobs of an offline session. It names the Holder.Moved at which it has read
	// them, and a new one, which is not 0. So of two nodes that have read the same job, one moves it.
	Seen, Next uint64
	Order      uint64 // 0 if the queue does not have it yet
	Delivery   message.Delivery
	To         Job
}

// Handout is a job that a node is to give to a member whose queue is not in the machine.
type Handout struct {
	Node     string
	Delivery message.Delivery
}

// deal gives a published message to one member of each group.
func (m *Machine) deal(p *Publish) {
	p.Message.Level = m.level(p.Message.Level)
	jobs := slices.Clip(p.Jobs)
	for _, share := range m.groups.matching(p.Message.Topic) {
		if !p.OnlyJobs && !slices.ContainsFunc(p.Jobs, func(job Job) bool { return job.Share == share }) { // its node had not heard of the group
			if sub := m.substitute(share, p.Message); sub != nil {
				jobs = append(jobs, Job{Share: share, Member: sub.session.header.ID})
			}
		}
	}
	for _, job := range jobs {
		if job.Member == "" {
			continue
		}
		m.outcome.Offered++
		switch sub := m.addressee(job, p.Message); {
		case sub == nil: // the group may still have members with clean sessions
			m.handOut(m.batch.Node, job, p.Message)
		case !p.Awaited && !sub.session.fits(p.Message, m.queued.Load(), m.batch.Limits):
			m.drop(stats.DiskFull, p.Message.Level, 1, sub.session)
			continue
		default:
			m.queueJob(sub.session, sub.delivery(p.Message), job.Tries)
		}
		m.outcome.Accepted++
	}
}

func (m *Machine) addressee(job Job, msg *message.Message) *subscription {
	if sub := m.groups.member(job.Share, job.Member); sub != nil {
		return sub
	}
	return m.substitute(job.Share, msg)
}

func (m *Machine) substitute(share string, msg *message.Message) *subscription {
	return m.groups.next(share, msg, m.turn(), func(sub *subscription) bool { return !sub.session.holder.Reserved.Holds(m.batch.Time) })
}

func (m *Machine) handOut(node string, job Job, msg *message.Message) {
	via := &message.Via{Share: job.Share, Member: job.Member, Tries: job.Tries}
	m.outcome.Handouts = append(m.outcome.Handouts, Handout{node, message.Delivery{Message: msg, QoS: msg.QoS, Via: via}})
}

func (m *Machine) queueJob(s *Session, d message.Delivery, tries uint8) {
	m.progress.order += OrderStep
	order := m.progress.order
	if tries > 0 {
		d.Via = &message.Via{IDs: d.Via.IDs, Share: d.Via.Share, Tries: tries}
	}
	if m.add(s, order, d); s.holder.Node != "" {
		m.outcome.Entries = append(m.outcome.Entries, Entry{s.holder, order, d})
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if s.lastJob = order; tries > 0 {
		put(&s.tries, order, tries)
	}
}

func (mv *Move) apply(m *Machine) {
	from, d := mv.source(m), mv.Delivery
	if from == nil {
		return
	}
	if _, begun := from.flights[mv.Order]; begun && d.QoS == 2 {
		return
	}
	if d.Level = m.level(d.Level); mv.Order != 0 {
		m.mu.Lock()
		m.remove(from, d.Level, mv.Order, store.EntrySize(d.Message))
		m.mu.Unlock()
	}
	i, known := m.findNode(mv.To.Node)
	switch sub := m.addressee(mv.To, d.Message); {
	case mv.To.Member == "":
	case known && m.progress.nodes[i].Up:
		m.handOut(mv.To.Node, mv.To, d.Message)
	case sub == nil || mv.To.Member == from.header.ID:
		m.queueJob(from, d, mv.To.Tries)
	default:
		m.queueJob(sub.session, sub.delivery(d.Message), mv.To.Tries)
	}
}

// source returns the session that has the job, or else marks the command as stale.
func (mv *Move) source(m *Machine) *Session {
	if mv.Next == 0 {
		return m.heldBy(mv.Epoch)
	}
	s := m.offline(mv.Epoch)
	if m.outcome.Stale = s == nil || s.holder.Moved != mv.Seen; m.outcome.Stale {
		return nil
	}
	m.mu.Lock()
	s.holder.Moved = mv.Next
	m.mu.Unlock()
	s.stored.Annotate(encode(&s.holder))
	return s
}

func (s *Session) ended() bool { return strings.HasPrefix(s.header.ID, endedPrefix) }

func (s *Session) empty() bool {
	for level := range s.queues {
		if s.queues[level].count.Load() > 0 {
			return false
		}
	}
	return true
}

// retire keeps the queue of a session that ends under another id, if it may have jobs.
func (m *Machine) retire(s *Session, had []*subscription) (kept bool) {
	if !s.holder.Worker || s.ended() || s.empty() {
		return false
	}
	for _, sub := range had {
		s.stored.Unsubscribe(sub.Filter)
	}
	will := s.header.Will
	m.save(s, store.Header{ID: endedPrefix + strconv.FormatUint(s.holder.Epoch, 10), Expiry: forever, Left: m.batch.Time}, s.holder)
	if will != nil {
		m.publishWill(s, *will)
	}
	return true
}

func (j *Job) code(c *coder) {
	c.text(&j.Share)
	c.text(&j.Member)
	c.text(&j.Node)
	number(c, &j.Tries)
}

func (mv *Move) code(c *coder) {
	number(c, &mv.Epoch)
	number(c, &mv.Seen)
	number(c, &mv.Next)
	number(c, &mv.Order)
	mv.To.code(c)
	c.delivery(&mv.Delivery)
}
