package boltfile

import (
	"bytes"
	"io"
	"math/bits"
	"slices"
)

// longestValue is more than the largest MQTT packet.
const longestValue = 257 << 20

// salvage takes what it can from a page that is not well formed. Of that it has the first part only.
func (t *Tree) salvage(number uint64, p page, at place, cause error) {
	if t.visitor.Record == nil {
		t.flaw(number, at, cause, true, false)
		return
	}
	// A branch's first key follows its last element, which gives their number if the header is damaged.
	first := p.element(0, branchPage)
	count := int(min(first.key-pageHeaderSize, int64(len(p))) / elementSize)
	switch {
	case p.holds(count, branchPage) && (at.first == nil || bytes.Equal(p.key(first), at.first)):
		t.seen[number] = true
		t.flaw(number, at, cause, false, false)
		t.elements(number, p, count, branchPage, at)
	case p.number() == number && p.kind() == branchPage && p.count() > 0 && p.count() <= p.room():
		t.seen[number] = true
		t.flaw(number, at, cause, false, false)
		at.first, at.depth = nil, at.depth+1 // its links may be good, but not its keys
		for i := range p.count() {
			t.page(p.element(i, branchPage).child, at)
		}
	default:
		t.flaw(number, at, cause, true, false)
		flaw := len(t.Flaws) - 1
		data, size := t.from(number)
		if found := t.carve(p, data, size, at); found > 0 {
			t.seen[number] = true
			t.Flaws[flaw].Loses = t.Flaws[flaw].Loses && int64(pageHeaderSize+found*elementSize) != p.element(0, leafPage).key
		} else {
			t.Flaws[flaw].page = number
		}
	}
}

// candidates tries every element that a leaf could have. Data starts with the leaf, and has size bytes.
func candidates(p page, data io.ReaderAt, size int64, try func(key, value []byte, isBucket bool)) {
	budget := int64(2 * longestValue)
	for i := range p.room() {
		e := p.element(i, leafPage)
		if e.value == e.key || e.value-e.key > longestKey || e.end > size || e.end-e.key > min(budget, longestValue) {
			continue
		}
		budget -= e.end - e.key
		both := make([]byte, e.end-e.key)
		if _, err := data.ReadAt(both, e.key); err == nil {
			try(both[:e.value-e.key], both[e.value-e.key:], e.isBucket)
		}
	}
}

// carve passes on the sound records of a damaged leaf, and returns how many there were.
func (t *Tree) carve(p page, data io.ReaderAt, size int64, at place) (found int) {
	if t.visitor.Record == nil {
		return 0
	}
	candidates(p, data, size, func(key, value []byte, isBucket bool) {
		if at.nesting == 2 {
			key = at.owner
		}
		switch {
		case at.nesting == 1 && !within(key, at.first, at.limit):
		case at.nesting > 0 && t.sound(key, value):
			t.record(key, value)
			found++
		case isBucket && (at.nesting == 0 && found == 0 || at.nesting == 1 && len(value) == bucketHeaderSize):
			t.bucket(p.number(), key, value, at)
			found++
		}
	})
	return found
}

// from returns the file from the start of a page.
func (t *Tree) from(number uint64) (data io.ReaderAt, size int64) {
	start := int64(number) * t.pageSize
	return io.NewSectionReader(t.source, start, t.size-start), t.size - start
}

// Unlinked tells whether a key lies where links were lost, so that its record may be among the strays.
func (t *Tree) Unlinked(key []byte) bool {
	return slices.ContainsFunc(t.ranges, func(f Flaw) bool { return f.Covers(key) })
}

// Strays passes on the sound records of the leaves that the walk did not reach. Most of those
// are free pages, with records that have since been replaced or removed, and nothing tells them from the rest.
func (t *Tree) Strays(wanted func(key []byte) bool, take func(key, value []byte)) {
	var buffer []byte
	for number := uint64(headerPages); number < t.pages; number++ {
		if t.seen[number] {
			continue
		}
		p, err := t.readFirst(number, buffer)
		if buffer = p; err != nil || !p.mayBeLeaf(number) {
			continue
		}
		data, size := t.from(number)
		candidates(p, data, size, func(key, value []byte, _ bool) {
			if !wanted(key) {
				return
			}
			if !t.sound(key, value) && len(value) == bucketHeaderSize {
				value = t.onlyValue(native.Uint64(value))
			}
			if t.sound(key, value) {
				take(key, value)
			}
		})
	}
}

// mayBeLeaf allows for a damaged header, but not so far that a payload would pass for a page.
func (p page) mayBeLeaf(number uint64) bool {
	if p.number() != number {
		return p.kind() == leafPage && bits.OnesCount64(p.number()^number) == 1
	}
	return p.kind() != branchPage || !p.wellFormed(number)
}

// onlyValue returns what may be the value in a record's own bucket.
func (t *Tree) onlyValue(root uint64) (found []byte) {
	if p, err := t.readFirst(root, nil); err == nil {
		data, size := t.from(root)
		candidates(p[:pageHeaderSize+elementSize], data, size, func(_, value []byte, _ bool) { found = value })
	}
	return found
}
