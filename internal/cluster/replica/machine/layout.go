package machine

import (
	"reflect"

	"github.com/priomq/priomq/internal/mqtt/message"
)

// The layouts of a batch and its commands, in the log.

func (b *Batch) code(c *coder) {
	c.text(&b.Node)
	number(c, &b.Run)
	number(c, &b.Number)
	c.time(&b.Time)
	number(c, &b.NewestState)
	number(c, &b.Limits.Total)
	number(c, &b.Limits.Session)
	list(c, &b.Commands, func(command *Command) {
		kind := kindOf[reflect.TypeOf(*command)]
		if number(c, &kind); kind < 0 || kind >= len(kinds) {
			c.fail()
			return
		}
		if c.reading {
			*command = kinds[kind]()
		}
		(*command).code(c)
	})
}

func (*Up) code(*coder) {}

func (d *Down) code(c *coder) {
	c.text(&d.Node)
	number(c, &d.Run)
	c.flags(&d.Forget)
}

func (h *Connect) code(c *coder) {
	number(c, &h.Epoch)
	number(c, &h.Seen)
	hasWill := h.Header.Will != nil
	c.flags(&h.CleanStart, &hasWill)
	c.text(&h.Tier)
	c.text(&h.Header.ID)
	c.text(&h.Header.User)
	c.text(&h.Header.Grant)
	number(c, &h.Header.Expiry)
	if hasWill {
		number(c, &h.Header.WillDelay)
		c.message(&h.Header.Will)
	}
}

func (l *Leave) code(c *coder) {
	number(c, &l.Epoch)
	number(c, &l.Expiry)
	c.flags(&l.WithWill, &l.KeepsKey)
}

func (k *Check) code(c *coder) { number(c, &k.Epoch) }

func (e *Expire) code(c *coder) { number(c, &e.Epoch) }

func (d *Delete) code(c *coder) { number(c, &d.Epoch) }

func (s *Subscribe) code(c *coder) {
	number(c, &s.Epoch)
	c.text(&s.Subscription.Filter)
	number(c, &s.Subscription.QoS)
	number(c, &s.Subscription.ID)
	c.flags(&s.Subscription.NoLocal, &s.Subscription.RetainAsPublished)
}

func (u *Unsubscribe) code(c *coder) {
	number(c, &u.Epoch)
	c.text(&u.Filter)
}

func (p *Publish) code(c *coder) {
	number(c, &p.Epoch)
	number(c, &p.PacketID)
	number(c, &p.Express)
	c.flags(&p.Awaited, &p.Answerable, &p.OnlyJobs)
	list(c, &p.Jobs, func(job *Job) { job.code(c) })
	list(c, &p.Denied, c.text)
	c.message(&p.Message)
}

func (r *Release) code(c *coder) {
	number(c, &r.Epoch)
	number(c, &r.PacketID)
}

func (a *Add) code(c *coder) {
	number(c, &a.Epoch)
	number(c, &a.Order)
	c.delivery(&a.Delivery)
}

func (c *coder) delivery(d *message.Delivery) {
	number(c, &d.QoS)
	c.flags(&d.Retain)
	if optional(c, &d.Via) {
		c.text(&d.Via.Share)
		list(c, &d.Via.IDs, func(id *uint32) { number(c, id) })
	}
	c.message(&d.Message)
}

func (p *Progress) code(c *coder) {
	number(c, &p.Epoch)
	list(c, &p.Sent, func(s *Sent) {
		number(c, &s.Order)
		number(c, &s.PacketID)
		c.flags(&s.Released)
	})
	list(c, &p.Removed, func(r *Removed) {
		number(c, &r.Order)
		number(c, &r.Level)
		number(c, &r.Size)
	})
}

// The layouts of what the store keeps for the machine, beside its usual records.

func (p *progress) code(c *coder) {
	number(c, &p.index)
	number(c, &p.order)
	list(c, &p.nodes, func(n *Node) {
		c.text(&n.Name)
		number(c, &n.Run)
		number(c, &n.Batch)
		number(c, &n.Express)
		c.flags(&n.Up)
	})
	p.imports.code(c)
}

func (h *Holder) code(c *coder) {
	number(c, &h.Epoch)
	c.text(&h.Node)
	c.flags(&h.Persistent, &h.Worker, &h.WillDenied)
	c.text(&h.Tier)
	number(c, &h.Moved)
	if optional(c, &h.Reserved) {
		h.Reserved.code(c)
	}
}

func encode(record interface{ code(*coder) }) []byte {
	var c coder
	record.code(&c)
	return c.data
}

func decode(data []byte, record interface{ code(*coder) }) bool {
	c := coder{data: data, reading: true}
	record.code(&c)
	return !c.failed
}
