package group

import (
	"maps"
	"slices"
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/stats"
	"github.com/priomq/priomq/internal/store/enqueue"
)

// Jobs on disk wait this long, page by page, for a member that has no disk to make room.
const (
	pagePatience = time.Second
	pagePause    = 2 * time.Millisecond
)

// Retire is for a worker whose session ends. It returns the groups whose jobs it may have on disk.
func (w *Worker) Retire() (groups []*Group) {
	w.mu.Lock()
	defer w.mu.Unlock()
	groups, w.recalls = slices.Collect(maps.Keys(w.recalls)), nil
	for _, ms := range w.memberships {
		groups = append(groups, ms.Group)
	}
	return groups
}

// storedOrphans is the backlog of a stored session that has ended.
type storedOrphans struct {
	id     string
	queue  enqueue.Queue
	groups []*Group // that it was in
	closed func()
	level  int
	moved  time.Time // when the last page was
}

// CloseStoredQueue is CloseQueue for a session that was in some groups, and may have their jobs
// on disk. Those are read and passed on in the background, most urgent first. It calls
// closed at the end, unless the table is closed before.
func (b *Balancer) CloseStoredQueue(id string, queue enqueue.Queue, groups []*Group, closed func()) {
	b.lock.Lock()
	b.batch.Begin(queue.Disk)
	b.rehome(id, queue.Withdraw(func(string) bool { return true }), time.Now().Add(orphanTime))
	b.batch.Commit()
	b.lock.Unlock()
	b.rehomeStored(&storedOrphans{id: id, queue: queue, groups: groups, closed: closed, moved: time.Now()})
}

func (b *Balancer) rehomeStored(s *storedOrphans) {
	if b.rehomePage(s) {
		t := b.table
		time.AfterFunc(pagePause, func() { t.inBackground(func(b *Balancer) { b.rehomeStored(s) }) })
		return
	}
	b.CloseQueue(s.id, s.queue)
	s.closed()
}

// rehomePage passes on a page if one is ready, and tells whether to come back for more.
func (b *Balancer) rehomePage(s *storedOrphans) (more bool) {
	b.lock.Lock()
	defer b.lock.Unlock()
	t := b.table
	s.groups = slices.DeleteFunc(s.groups, func(g *Group) bool { return t.groups[g.filter] != g })
	for ; s.level < len(t.Ledger.Levels); s.level++ {
		if load := s.queue.Load(s.level); load.Ahead > load.Flying {
			break
		}
	}
	switch waited := time.Since(s.moved); {
	case len(s.groups) == 0 || s.level == len(t.Ledger.Levels) || waited > orphanTime: // the disk cannot be read
		return false
	case waited < pagePatience && slices.ContainsFunc(s.groups, func(g *Group) bool { return t.congested(g, s.level) }):
		return true
	}
	b.batch.Begin(s.queue.Disk) // so that a job leaves one member and reaches the other in one commit
	defer b.batch.Commit()
	page, _ := s.queue.Lend(s.level, s.queue.Mark())
	if s.queue.Settle(true); len(page) > 0 {
		s.moved = time.Now()
	}
	jobs := slices.DeleteFunc(page, func(d message.Delivery) bool { return d.Via == nil || d.Via.Share == "" })
	if others := len(page) - len(jobs); others > 0 {
		t.Ledger.DropMany(others, stats.SessionEnded, s.level, s.id)
	}
	b.rehome(s.id, jobs, time.Now().Add(orphanTime))
	return true
}

// congested tells whether more jobs would only pile up in memory. The caller holds the read lock.
func (t *Table) congested(g *Group, level int) (congested bool) {
	for m, as := range t.survey(g, g.online(0), level) {
		if as.Online && (as.Room > 0 || m.worker.queue.Disk != nil || m.logged()) {
			return false
		}
		congested = congested || as.Online
	}
	return congested
}
