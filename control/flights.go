package control

import (
	"cmp"
	"slices"
	"time"
)

// flight is a QoS 1 or 2 entry that has been sent and awaits its acknowledgement.
type flight struct {
	entry
	sent      time.Time // on this connection; zero while it waits to be sent again
	released  bool      // PUBREC has come, and PUBCOMP is awaited
	aside     bool      // a Screen keeps it from being sent
	neverSent bool      // it has its identifier ahead of its first PUBLISH
	record    uint64    // the number of its last step among the outbox's syncs, or 0
}

const packetIDs = 65535

// flights finds a flight by its packet identifier. The broker picks the
// identifiers, so it picks them to fall on free slots, and nothing is hashed.
type flights struct {
	slots    []flight // a power of two long; a free one has id 0
	count    int
	lastID   uint16
	reserved []uint16 // for receipts, which are no flights
}

func (f *flights) slot(id uint16) *flight { return &f.slots[int(id)&(len(f.slots)-1)] }

func (f *flights) find(id uint16) *flight {
	if f.count == 0 || id == 0 || f.slot(id).id != id {
		return nil
	}
	return f.slot(id)
}

// exhausted tells that no identifier is free, so that neither add nor reserve may be called.
func (f *flights) exhausted() bool { return f.count+len(f.reserved) >= packetIDs }

// add gives the entry an identifier.
func (f *flights) add(e *entry) *flight {
	if 2*f.count >= len(f.slots) && len(f.slots) <= packetIDs {
		f.grow()
	}
	f.nextID()
	f.count++
	fl := f.slot(f.lastID)
	fl.entry = *e
	fl.id = f.lastID
	return fl
}

func (f *flights) nextID() {
	f.lastID++
	for f.lastID == 0 || f.count > 0 && f.slot(f.lastID).id != 0 || slices.Contains(f.reserved, f.lastID) {
		f.lastID++
	}
}

// reserve returns an identifier that no flight gets until its release.
func (f *flights) reserve() uint16 {
	f.nextID()
	f.reserved = append(f.reserved, f.lastID)
	return f.lastID
}

// release tells whether the identifier was reserved.
func (f *flights) release(id uint16) bool {
	i := slices.Index(f.reserved, id)
	if i >= 0 {
		f.reserved = slices.Delete(f.reserved, i, i+1)
	}
	return i >= 0
}

// restore adds a flight that has its identifier already.
func (f *flights) restore(fl flight) {
	for len(f.slots) <= packetIDs && (2*f.count >= len(f.slots) || f.slot(fl.id).id != 0) {
		f.grow()
	}
	f.count++
	*f.slot(fl.id), f.lastID = fl, max(f.lastID, fl.id)
}

func (f *flights) grow() {
	old := f.slots
	f.slots = make([]flight, max(2*len(old), 2))
	for _, fl := range old {
		if fl.id != 0 {
			*f.slot(fl.id) = fl
		}
	}
}

func (f *flights) remove(fl *flight) {
	*fl = flight{}
	f.count--
}

// inOrder returns the flights, oldest first.
func (f *flights) inOrder() []*flight {
	all := make([]*flight, 0, f.count)
	for i := range f.slots {
		if f.slots[i].id != 0 {
			all = append(all, &f.slots[i])
		}
	}
	slices.SortFunc(all, func(a, b *flight) int { return cmp.Compare(a.order, b.order) })
	return all
}

func (f *flights) trim() {
	if f.count == 0 {
		f.slots = nil
	}
}
