package replica

import (
	"github.com/priomq/priomq/control"
	"github.com/priomq/priomq/internal/cluster/replica/machine"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/router"
)

// effects is what this node does about the commands that it applies. Only the applying goroutine uses it.
type effects struct {
	*Replica
	publisher *router.Publisher // for the subscribers that the log does not serve
	inbound   *router.Publisher // for retained messages
	wakes     control.Wakes
	index     uint64 // of the batch in hand
}

func newEffects(r *Replica) effects {
	e := effects{Replica: r, publisher: r.router.NewPublisher(), inbound: r.node.NewInbound()}
	e.publisher.LogOnlyJobs()
	return e
}

func (e *effects) apply(m *machine.Machine, index uint64, b *machine.Batch) {
	var own []proposal
	first := true
	e.index = index
	m.Apply(index, b, func(place int, outcome *machine.Outcome) {
		if first {
			own, first = e.settle(b), false
		}
		var command machine.Command
		if place >= 0 {
			command = b.Commands[place]
		} else {
			e.alarms.follow(machine.Node{Name: b.Node, Run: b.Run})
		}
		e.act(b, command, outcome, own != nil)
		if own != nil && place >= 0 && own[place].applied != nil {
			own[place].applied(outcome)
		}
	})
	e.wakes.Flush()
	e.publisher.Wakes.Flush()
}

// act does one command's part. What must happen once in the cluster is done by the node that proposed it.
func (e *effects) act(b *machine.Batch, command machine.Command, outcome *machine.Outcome, proposed bool) {
	for _, will := range outcome.Wills {
		e.announceWill(will, proposed)
	}
	if publish, ok := command.(*machine.Publish); ok {
		e.published(b.Node, publish, outcome)
	} else {
		e.deliver(outcome.Entries, nil, &e.wakes)
	}
	if e.handOut(outcome.Handouts); e.wakes.Urgent() {
		e.wakes.Flush()
	}
	for i := 0; proposed && i < len(outcome.Drops); i++ {
		drop := outcome.Drops[i]
		e.options.Ledger.DropMany(drop.Count, drop.Reason, drop.Level, drop.Client)
	}
	if proposed {
		e.report(command, outcome)
	}
	switch command := command.(type) {
	case *machine.Connect:
		for _, epoch := range outcome.Displaced {
			if c := e.connection(epoch); c != nil {
				c.kick(router.TakenOver)
			}
		}
	case *machine.Reserve:
		e.reservations.changed.Store(e.index)
	case *machine.Free:
		e.reservations.changed.Store(e.index)
		e.router.Groups().Freed(command.Shares)
	case *machine.Down:
		if !outcome.Stale {
			e.declaredDown(command)
		}
	}
}

func (e *effects) announceWill(will *message.Message, proposed bool) {
	router.ObserveState(will)
	if own := *will; proposed { // routing may stamp it, and the store shares the original
		e.publisher.AnnounceWill(&own)
	} else if will.Retain {
		e.inbound.Retain(will)
	}
}

func (e *effects) published(origin string, p *machine.Publish, outcome *machine.Outcome) {
	router.ObserveState(p.Message)
	if p.Message.Retain && !outcome.Stale && !p.OnlyJobs {
		e.inbound.Retain(p.Message)
		e.backfill(p.Message, outcome.Entries, &e.wakes)
	}
	if p.Express == 0 {
		e.deliver(outcome.Entries, nil, &e.wakes)
	} else {
		e.alarmLogged(origin, p.Express, outcome.Entries, &e.wakes)
	}
}

func (e *effects) declaredDown(down *machine.Down) {
	e.mu.Lock()
	own := down.Node == e.options.Name && down.Run == e.run
	e.mu.Unlock()
	switch {
	case own && down.Forget:
		e.startRun()
	case down.Forget: // this node may have been offline when it was asked to
		go e.node.Forget(down.Node)
	case own:
		e.options.Log.Warn().Msg("the other nodes took this one for down, and sent its clients' wills; those clients must connect again")
		for _, c := range e.allConnections() {
			c.orphan()
		}
		e.join()
	}
}

// deliver queues what the log has brought for the sessions that are connected here.
func (r *Replica) deliver(entries []machine.Entry, early *alarm, wakes *control.Wakes) {
	for _, entry := range entries {
		if entry.Node != r.options.Name {
			continue
		}
		if j := r.journal(entry.Epoch); j == nil {
			continue
		} else if given := early.givenTo(j, entry.Delivery); entry.Order == machine.Offered {
			if given == nil {
				j.offer(entry.Delivery, wakes)
			}
		} else if given != nil {
			j.confirm(given, entry.Order)
		} else {
			j.deliver(entry.Order, entry.Delivery, wakes)
		}
	}
}
