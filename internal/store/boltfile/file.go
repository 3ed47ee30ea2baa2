// Package boltfile reads the pages of a bbolt file without bbolt, which trusts them:
// with a wrong count it skips records, and with a wrong link it never ends.
// It knows nothing of what the records mean.
package boltfile

import (
	"encoding/binary"
	"errors"
	"hash/fnv"
	"io"
)

// The layout of bbolt's pages.
const (
	pageHeaderSize   = 16 // number, kind, count of elements, count of further pages
	elementSize      = 16
	bucketHeaderSize = 16 // root page, sequence; a small bucket's only page follows
	branchPage       = 1
	leafPage         = 2
	metaPage         = 4
	longestKey       = 32768

	// Within a header page.
	metaPageSize = pageHeaderSize + 8
	metaRoot     = pageHeaderSize + 16
	metaPages    = pageHeaderSize + 40
	metaCommit   = pageHeaderSize + 48
	metaChecksum = pageHeaderSize + 56
	metaSize     = metaChecksum + 8

	headerPages = 2
	// deepest is far more levels than a tree of any size has.
	deepest = 64
)

var (
	native = binary.NativeEndian

	errNoHeader = errors.New("neither header page matches its checksum")
	errPage     = errors.New("a page is not what it should be")
)

// header is the start of a header page, and describes one commit.
type header [metaSize]byte

func (h *header) root() uint64    { return native.Uint64(h[metaRoot:]) }
func (h *header) pages() uint64   { return native.Uint64(h[metaPages:]) }
func (h *header) commit() uint64  { return native.Uint64(h[metaCommit:]) }
func (h *header) pageSize() int64 { return int64(native.Uint32(h[metaPageSize:])) }

func readHeader(source io.ReaderAt, at int64) (h header, sound bool) {
	if _, err := source.ReadAt(h[:], at); err != nil {
		return h, false
	}
	sum := fnv.New64a()
	_, _ = sum.Write(h[pageHeaderSize:metaChecksum])
	return h, sum.Sum64() == native.Uint64(h[metaChecksum:]) && h.pageSize() >= 1<<10
}

// newestHeader returns the header that bbolt would use, and how many of the two are sound.
func newestHeader(source io.ReaderAt) (newest header, sound int) {
	if first, ok := readHeader(source, 0); ok {
		second, ok := readHeader(source, first.pageSize())
		if !ok {
			return first, 1
		}
		if second.commit() > first.commit() {
			return second, 2
		}
		return first, 2
	}
	for size := int64(1 << 10); size <= 1<<16; size *= 2 {
		if second, ok := readHeader(source, size); ok && second.pageSize() == size {
			return second, 1
		}
	}
	return header{}, 0
}

// pager reads the pages of a file.
type pager struct {
	source   io.ReaderAt
	pageSize int64
	pages    uint64
}

// read returns a page with those that continue it, in buffer if they fit.
// If it fails after the first, it returns that one.
func (p pager) read(number uint64, buffer []byte) (page, error) {
	first, err := p.readFirst(number, buffer)
	if err != nil || first.further() == 0 {
		return first, err
	}
	// The elements confirm the size, so that a wrong one cannot ask for gigabytes.
	size := int64(1+first.further()) * p.pageSize
	if number+first.further() >= p.pages || first.end() <= size-p.pageSize {
		return first, errPage
	}
	whole := append(first, make([]byte, size-p.pageSize)...)
	if _, err := p.source.ReadAt(whole[p.pageSize:], int64(number+1)*p.pageSize); err != nil {
		return first, err
	}
	return whole, nil
}

func (p pager) readFirst(number uint64, buffer []byte) (page, error) {
	if number < headerPages || number >= p.pages {
		return nil, errPage
	}
	buffer = append(buffer[:0], make([]byte, p.pageSize)...)
	if _, err := p.source.ReadAt(buffer, int64(number)*p.pageSize); err != nil {
		return nil, err
	}
	return buffer, nil
}

// page is a branch or a leaf: a header, the elements, then their keys and values with no gap.
type page []byte

func (p page) number() uint64  { return native.Uint64(p) }
func (p page) kind() uint16    { return native.Uint16(p[8:]) }
func (p page) count() int      { return int(native.Uint16(p[10:])) }
func (p page) further() uint64 { return uint64(native.Uint32(p[12:])) }

// room returns how many elements there could be.
func (p page) room() int { return (len(p) - pageHeaderSize) / elementSize }

// end returns where the page claims that its data ends.
func (p page) end() int64 {
	if p.count() == 0 || p.count() > p.room() {
		return 0
	}
	return p.element(p.count()-1, p.kind()).end
}

// element tells where a key and its value lie, from the start of their page.
type element struct {
	key, value, end int64
	child           uint64
	isBucket        bool
}

func (p page) element(i int, kind uint16) element {
	at := pageHeaderSize + i*elementSize
	field := func(n int) int64 { return int64(native.Uint32(p[at+4*n:])) }
	if kind == branchPage {
		key := int64(at) + field(0)
		return element{key: key, value: key + field(1), end: key + field(1), child: native.Uint64(p[at+8:])}
	}
	key := int64(at) + field(1)
	return element{key: key, value: key + field(2), end: key + field(2) + field(3), isBucket: field(0)&1 != 0}
}

func (p page) key(e element) []byte   { return p[e.key:e.value] }
func (p page) value(e element) []byte { return p[e.value:e.end] }

// holds tells whether the page is laid out as so many elements of a kind.
func (p page) holds(count int, kind uint16) bool {
	if count > p.room() || count == 0 && kind == branchPage {
		return false
	}
	next := int64(pageHeaderSize + count*elementSize)
	for i := range count {
		e := p.element(i, kind)
		if e.key != next || e.value == e.key || e.end > int64(len(p)) {
			return false
		}
		next = e.end
	}
	return true
}

// wellFormed tells whether the page is what its header says. A small bucket's page has the number 0.
func (p page) wellFormed(number uint64) bool {
	return len(p) >= pageHeaderSize && p.number() == number && (p.kind() == leafPage || p.kind() == branchPage) && p.holds(p.count(), p.kind())
}
