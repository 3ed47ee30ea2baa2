package boltfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
)

// Flaw is a damaged part of the tree of pages.
type Flaw struct {
	Err error
	// Records with keys from From up to but without To may be missing. Nil means no bound.
	From, To []byte
	Loses    bool // false if every record was found in spite of it

	page     uint64 // if nothing was found on it
	depth    int
	linkLost bool // the page that was meant may be sound
}

// Covers tells whether the flaw may have hidden a key.
func (f Flaw) Covers(key []byte) bool { return f.Loses && within(key, f.From, f.To) }

func within(key, from, to []byte) bool {
	return bytes.Compare(key, from) >= 0 && (to == nil || bytes.Compare(key, to) < 0)
}

// Visitor takes the records of the buckets at the top of a file. A bucket within those
// stands for one record: its name is the key, and its only value the value.
// What the functions are given is valid only until they return.
type Visitor struct {
	Sound  func(key, value []byte) bool // by its checksum
	Record func(key, value []byte, sound bool)
}

// Tree is the outcome of a walk through a file.
type Tree struct {
	Flaws      []Flaw
	TornHeader bool // one of the two; the walk went by the other

	pager
	size      int64
	visitor   Visitor
	seen      []bool // by page
	buffers   [deepest][]byte
	lastKey   []byte // of the last sound record
	leafDepth int    // of the pages with records, or 0 if none was seen
	ranges    []Flaw // those whose pages may be found by a search
}

// place is where a page stands in the tree.
type place struct {
	first, limit []byte // the key that it starts with and that of the next page, if known
	depth        int
	nesting      int    // 0 in the list of buckets, 1 among the records, 2 in a record's own bucket
	owner        []byte // that record's key
}

// Walk goes through the newest commit, in the order of the keys, and past any damage.
// With the zero Visitor it checks the pages alone.
func Walk(source io.ReaderAt, size int64, visitor Visitor) *Tree {
	h, sound := newestHeader(source)
	t := &Tree{TornHeader: sound == 1, pager: pager{source, h.pageSize(), h.pages()}, size: size, visitor: visitor}
	if sound == 0 {
		t.pageSize = int64(os.Getpagesize())
	}
	present := uint64(size / t.pageSize)
	switch {
	case size == 0:
		t.Flaws = append(t.Flaws, Flaw{Err: errors.New("it is empty"), Loses: true})
	case sound == 0:
		t.Flaws, t.pages = append(t.Flaws, Flaw{Err: errNoHeader, Loses: true, linkLost: true}), present
	case t.pages > present:
		t.Flaws, t.pages = append(t.Flaws, Flaw{Err: errors.New("its end is missing")}), present
	}
	if t.seen = make([]bool, t.pages); sound > 0 {
		t.page(h.root(), place{})
	}
	for _, f := range t.Flaws {
		// A page that turned out to continue another was never the one that was meant.
		if f.Loses && (f.linkLost || f.page != 0 && t.seen[f.page] || t.leafDepth == 0 || f.depth < t.leafDepth) {
			t.ranges = append(t.ranges, f)
		}
	}
	return t
}

func (t *Tree) flaw(number uint64, at place, cause error, loses, linkLost bool) {
	f := Flaw{Err: fmt.Errorf("page %d is not what it should be", number), Loses: loses, depth: at.depth, linkLost: linkLost}
	if cause != nil && !errors.Is(cause, errPage) {
		f.Err = fmt.Errorf("page %d cannot be read: %w", number, cause)
	}
	switch {
	case at.nesting == 2: // the record is reported as unsound
		f.Loses = false
	case at.nesting == 1 && at.first != nil:
		f.From, f.To = bytes.Clone(at.first), bytes.Clone(at.limit)
	case at.nesting == 1:
		f.From, f.To = bytes.Clone(t.lastKey), bytes.Clone(at.limit)
	}
	t.Flaws = append(t.Flaws, f)
}

func (t *Tree) page(number uint64, at place) {
	if at.depth >= deepest || number < headerPages || number >= t.pages || t.seen[number] {
		t.flaw(number, at, nil, true, true)
		return
	}
	p, err := t.read(number, t.buffers[at.depth])
	if p == nil {
		t.flaw(number, at, err, true, false)
		return
	}
	if t.buffers[at.depth] = p; err != nil || !p.wellFormed(number) {
		t.salvage(number, p, at, err)
		return
	}
	if at.first != nil && (p.count() == 0 || !bytes.Equal(p.key(p.element(0, p.kind())), at.first)) {
		// Either key may be the damaged one. Or the link is, and leads to a page that belongs elsewhere.
		fits := p.count() > 0 && within(p.key(p.element(p.count()-1, p.kind())), t.lastKey, at.limit)
		misled := !fits || !t.startsUnsound(p) && within(at.first, t.lastKey, at.limit)
		if t.flaw(number, at, nil, misled, misled); !fits {
			return
		}
	}
	for next := number; next <= number+p.further(); next++ {
		if t.seen[next] {
			t.flaw(number, at, nil, false, false)
		}
		t.seen[next] = true
	}
	t.elements(number, p, p.count(), p.kind(), at)
}

func (t *Tree) startsUnsound(p page) bool {
	e := p.element(0, p.kind())
	return p.kind() == leafPage && !e.isBucket && !t.sound(p.key(e), p.value(e))
}

func (t *Tree) sound(key, value []byte) bool {
	return t.visitor.Sound == nil || t.visitor.Sound(key, value)
}

func (t *Tree) elements(number uint64, p page, count int, kind uint16, at place) {
	if kind == leafPage && at.nesting == 1 {
		t.leafDepth = at.depth
	}
	for i := range count {
		e := p.element(i, kind)
		switch {
		case kind == branchPage:
			below := at
			if below.first, below.depth = p.key(e), at.depth+1; i+1 < count {
				below.limit = p.key(p.element(i+1, kind))
			}
			t.page(e.child, below)
		case at.nesting == 0 || e.isBucket && at.nesting == 1:
			if !e.isBucket {
				t.flaw(number, at, nil, false, false)
			}
			t.bucket(number, p.key(e), p.value(e), at)
		case at.nesting == 2:
			t.record(at.owner, p.value(e))
		default:
			t.record(p.key(e), p.value(e))
		}
	}
}

func (t *Tree) record(key, value []byte) {
	sound := t.sound(key, value)
	if sound {
		t.lastKey = append(t.lastKey[:0], key...)
	}
	if t.visitor.Record != nil {
		t.visitor.Record(key, value, sound)
	}
}

func (t *Tree) bucket(number uint64, name, value []byte, at place) {
	inside := place{depth: at.depth + 1, nesting: at.nesting + 1, owner: name}
	flaws := len(t.Flaws)
	if len(value) < bucketHeaderSize {
		t.flaw(number, inside, nil, true, true)
	} else if root, inline := native.Uint64(value), page(value[bucketHeaderSize:]); root != 0 && len(inline) == 0 {
		t.page(root, inside)
	} else if root == 0 && inline.wellFormed(0) && inline.kind() == leafPage {
		t.elements(number, inline, inline.count(), leafPage, inside)
	} else {
		t.flaw(number, inside, nil, true, true)
		t.carve(inline, bytes.NewReader(inline), int64(len(inline)), inside)
	}
	if inside.nesting == 2 && len(t.Flaws) > flaws && !bytes.Equal(t.lastKey, name) {
		if len(value) == bucketHeaderSize {
			value = nil
		}
		t.record(name, value) // which is sound if it was no bucket at all
	}
}
