package machine

import (
	"slices"

	"github.com/priomq/priomq/internal/auth"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/store"
)

// Import brings in a session that a node stored before it had voters, without its messages.
//
// Of two sessions with one id, the one whose client left later gives the header, the subscriptions and the
// inbound QoS 2 state, and the messages of both are kept if they have one user. So a repeat is harmless.
type Import struct {
	// Epoch replaces that of an offline session, which makes the pages of any earlier Import stale.
	Epoch         uint64
	Tier          string // of its node
	Header        store.Header
	Subscriptions []store.Subscription
	Unreleased    []uint16
}

// ImportPage adds messages to an imported session.
type ImportPage struct {
	Epoch uint64
	// An entry with an Order is in the queue already, and only its flight is new.
	Entries []message.Stored
	Marks   []Mark
}

// Imported says that the batch's node has no more sessions of its own.
type Imported struct{ Voters []string }

// imports is how far the nodes are with that.
type imports struct {
	complete bool
	nodes    []string // those that are done, until it is complete
}

// ImportsComplete tells whether every voter has brought its sessions. Until then none may be resumed, or published to.
func (m *Machine) ImportsComplete() bool { return m.complete.Load() }

// HasImported tells whether a node need not be waited for.
func (m *Machine) HasImported(node string) bool {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.progress.imports.complete || slices.Contains(m.progress.imports.nodes, node)
}

func (c *Imported) apply(m *Machine) {
	m.mu.Lock()
	defer m.mu.Unlock()
	all := &m.progress.imports
	if !slices.Contains(all.nodes, m.batch.Node) {
		all.nodes = append(all.nodes, m.batch.Node)
	}
	if all.complete || !slices.ContainsFunc(c.Voters, func(voter string) bool { return !slices.Contains(all.nodes, voter) }) {
		*all = imports{complete: true}
		m.complete.Store(true)
	}
}

// The outcome has no Session if the messages are not wanted, and Present tells that it may have some of them.
func (c *Import) apply(m *Machine) {
	s := m.sessions[c.Header.ID]
	wins := s == nil || s.holder.Node == "" && c.Header.Left.After(s.header.Left)
	if s != nil && (s.header.User != c.Header.User || !auth.Grant(s.header.Grant).SameRealm(auth.Grant(c.Header.Grant)) || !s.holder.Persistent) {
		if !wins {
			return
		}
		m.end(s)
		s = nil
	}
	if m.outcome.Present = s != nil; s == nil {
		s = m.newSession(m.disk.NewSession())
	}
	switch m.outcome.Session = s; {
	case wins:
		m.save(s, c.Header, Holder{Epoch: c.Epoch, Persistent: true, Tier: c.Tier, Worker: s.holder.Worker})
		m.replaceExchanges(s, c.Subscriptions, c.Unreleased)
		s.stored.Annotate(encode(&s.holder)) // it may have become a Worker
		m.noteDue(s)
	case s.holder.Node == "":
		holder := s.holder
		holder.Epoch = c.Epoch
		m.save(s, s.header, holder)
	}
}

func (m *Machine) replaceExchanges(s *Session, subscriptions []store.Subscription, unreleased []uint16) {
	for last := len(s.subscriptions) - 1; last >= 0; last-- {
		s.stored.Unsubscribe(s.subscriptions[last].Filter)
		m.unsubscribe(s, last)
	}
	for _, sub := range subscriptions {
		m.subscribe(s, sub)
		s.stored.Subscribe(sub)
	}
	for id := range s.unreleased {
		s.stored.Release(id)
	}
	s.unreleased = nil
	for _, id := range unreleased {
		put(&s.unreleased, id, struct{}{})
		s.stored.Receive(id)
	}
}

func (c *ImportPage) apply(m *Machine) {
	s := m.epochs[c.Epoch]
	if m.outcome.Stale = s == nil; s == nil {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	taken := map[uint16]bool{}
	for _, flight := range s.flights {
		taken[flight.PacketID] = true
	}
	for _, e := range c.Entries {
		_, sent := s.flights[e.Order]
		// A connection gives out packet identifiers of its own.
		flies := e.ID != 0 && !sent && !taken[e.ID] && s.holder.Node == ""
		if e.Order == 0 && (flies || !e.Released) { // the client has one that is released
			m.progress.order += OrderStep
			e.Order, e.Level = m.progress.order, m.level(e.Level)
			m.noteJob(s, e)
			if m.add(s, e.Order, e.Delivery); s.holder.Node != "" {
				m.outcome.Entries = append(m.outcome.Entries, Entry{s.holder, e.Order, e.Delivery})
			}
		}
		if flies {
			taken[e.ID] = true
			put(&s.flights, e.Order, Flight{e.ID, e.Released})
			s.stored.Sent(e.Order, e.ID, e.Released)
		}
	}
	for _, mark := range c.Marks {
		m.mark(s, mark.Key, message.Mark{Order: m.progress.order + 1, Received: max(mark.Received, s.marks[mark.Key].Received)})
	}
}

// noteJob needs Machine.mu. A session may have jobs of a group that it has left.
func (m *Machine) noteJob(s *Session, e message.Stored) {
	if e.Via == nil || e.Via.Share == "" {
		return
	}
	if s.lastJob = e.Order; !s.holder.Worker {
		s.holder.Worker = true
		put(&m.groups.workers, s, struct{}{})
		s.stored.Annotate(encode(&s.holder))
	}
}

func (c *Import) code(to *coder) {
	connect := Connect{Epoch: c.Epoch, Tier: c.Tier, Header: c.Header}
	if connect.code(to); to.reading {
		c.Epoch, c.Tier, c.Header = connect.Epoch, connect.Tier, connect.Header
	}
	to.time(&c.Header.Left)
	list(to, &c.Subscriptions, func(sub *store.Subscription) {
		subscribe := Subscribe{Subscription: *sub}
		if subscribe.code(to); to.reading {
			*sub = subscribe.Subscription
		}
	})
	list(to, &c.Unreleased, func(id *uint16) { number(to, id) })
}

func (c *ImportPage) code(to *coder) {
	number(to, &c.Epoch)
	list(to, &c.Entries, func(e *message.Stored) {
		add := Add{Order: e.Order, Delivery: e.Delivery}
		if add.code(to); to.reading {
			e.Order, e.Delivery = add.Order, add.Delivery
		}
		number(to, &e.ID)
		to.flags(&e.Released)
	})
	list(to, &c.Marks, func(mark *Mark) { mark.code(to) })
}

func (c *Imported) code(to *coder) { list(to, &c.Voters, to.text) }

func (i *imports) code(to *coder) {
	to.flags(&i.complete)
	list(to, &i.nodes, to.text)
}
