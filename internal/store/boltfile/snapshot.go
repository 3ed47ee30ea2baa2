package boltfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"sort"
	"sync"
)

const (
	// keptInMemory is how much a snapshot sets aside before it needs a file for that.
	keptInMemory = 8 << 20
	chunkPages   = 64
)

// Snapshot is a file as it was at one commit, to be read while later ones are written.
//
// A read transaction would do the same, but bbolt cannot grow its map or close while one
// is open, and cannot reuse a page, so a slow reader would stop the writer or fill the disk.
// A snapshot holds no lock. It relies on a commit never overwriting the pages of the commit
// before, and sets aside those that a commit has freed before the next one can reuse them.
type Snapshot struct {
	pager
	file   *os.File
	header header

	mu       sync.Mutex
	next     uint64           // the first page that has not been read
	kept     map[uint64]int64 // by page, its place in memory and then in the spool
	keptSize int64
	memory   []byte
	spool    *os.File
	maxSpool int64
	root     uint64 // of the last commit that Preserve saw
	err      error
}

// NewSnapshot takes a snapshot of a file's newest commit. From then on the writer must call
// Preserve before each commit, and none may start during this call. The snapshot fails
// rather than put more than maxSpool bytes into a temporary file beside the original.
func NewSnapshot(path string, maxSpool int64) (*Snapshot, error) {
	file, err := os.Open(path) //nolint:gosec // The operator names the folder.
	if err != nil {
		return nil, err
	}
	h, sound := newestHeader(file)
	if sound == 0 {
		return nil, errors.Join(errNoHeader, file.Close())
	}
	return &Snapshot{
		pager: pager{file, h.pageSize(), h.pages()}, file: file, header: h,
		next: headerPages, kept: map[uint64]int64{}, maxSpool: maxSpool, root: h.root(),
	}, nil
}

// Size returns the bytes that WriteTo writes.
func (s *Snapshot) Size() int64 { return int64(s.pages) * s.pageSize }

// WriteTo writes a bbolt file. It can be called once.
func (s *Snapshot) WriteTo(w io.Writer) (written int64, err error) {
	buffer := make([]byte, chunkPages*s.pageSize)
	for number := range uint64(headerPages) {
		p := buffer[int64(number)*s.pageSize:]
		copy(p[pageHeaderSize:], s.header[pageHeaderSize:])
		native.PutUint64(p, number)
		native.PutUint16(p[8:], metaPage)
	}
	for chunk := buffer[:headerPages*s.pageSize]; ; {
		n, err := w.Write(chunk)
		if written += int64(n); err != nil || written == s.Size() {
			return written, err
		}
		chunk = buffer[:min(int64(len(buffer)), s.Size()-written)]
		if err := s.fill(chunk, uint64(written/s.pageSize)); err != nil {
			return written, err
		}
	}
}

// fill reads the file first: any page that was overwritten by then had been set aside before.
func (s *Snapshot) fill(chunk []byte, first uint64) error {
	if _, err := s.file.ReadAt(chunk, int64(first)*s.pageSize); err != nil {
		return err
	}
	places := map[uint64]int64{}
	s.mu.Lock()
	s.next = first + uint64(int64(len(chunk))/s.pageSize)
	for number := first; number < s.next; number++ {
		if place, ok := s.kept[number]; ok {
			places[number] = place
			delete(s.kept, number)
		}
	}
	memory, spool, err := s.memory, s.spool, s.err
	s.mu.Unlock()
	for number, place := range places {
		p := chunk[int64(number-first)*s.pageSize:][:s.pageSize]
		if place < keptInMemory {
			copy(p, memory[place:])
		} else if err == nil {
			_, err = spool.ReadAt(p, place-keptInMemory)
		}
	}
	return err
}

// Preserve sets aside what the last commit freed. A failure ends the snapshot, and WriteTo reports it.
func (s *Snapshot) Preserve() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.err != nil || s.next == s.pages {
		return
	}
	now, sound := newestHeader(s.file)
	if sound == 0 {
		s.err = errNoHeader
		return
	}
	c := comparison{pager: pager{s.file, s.pageSize, 1 << 40}, branches: map[uint64]page{}, freed: s.keep}
	s.err, s.root = c.tree(s.root, nil, now.root(), 0), now.root()
}

// keep sets a page aside, unless it is not needed or an earlier version has been.
func (s *Snapshot) keep(first, count uint64) error {
	p := make([]byte, s.pageSize)
	for number := max(first, s.next); number < min(first+count, s.pages); number++ {
		if _, ok := s.kept[number]; ok {
			continue
		}
		if _, err := s.file.ReadAt(p, int64(number)*s.pageSize); err != nil {
			return err
		}
		if s.keptSize < keptInMemory {
			s.memory = append(s.memory, p...)
		} else if err := s.spill(p); err != nil {
			return fmt.Errorf("cannot set aside what changes during the copy: %w", err)
		}
		s.kept[number] = s.keptSize
		s.keptSize += s.pageSize
	}
	return nil
}

func (s *Snapshot) spill(p []byte) (err error) {
	if s.keptSize-keptInMemory >= s.maxSpool {
		return errors.New("the disk has too little room; free some, or copy to a faster place")
	}
	if s.spool == nil {
		if s.spool, err = os.CreateTemp(filepath.Dir(s.file.Name()), "snapshot-"); err != nil {
			return err
		}
		_ = os.Remove(s.spool.Name()) // where an open file can be, a crash then leaves nothing
	}
	_, err = s.spool.Write(p)
	return err
}

// Close releases the snapshot.
func (s *Snapshot) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.err = os.ErrClosed; s.spool != nil {
		_ = s.spool.Close()
		_ = os.Remove(s.spool.Name())
	}
	_ = s.file.Close()
}

// comparison finds the pages of one commit that the next no longer has. It reads only around what changed.
type comparison struct {
	pager
	branches map[uint64]page // of the new commit; nil for a leaf
	freed    func(first, count uint64) error
}

// tree goes through an old page, whose first key is given, and all below it. Root is that of
// the same bucket in the new commit, or 0 if it has no pages there.
func (c *comparison) tree(number uint64, first []byte, root uint64, depth int) error {
	if reached, err := c.descend(root, first, number); err != nil || reached == number {
		return err
	}
	p, err := c.readWellFormed(number)
	if err != nil || depth >= deepest {
		return errors.Join(errPage, err)
	}
	err = c.freed(number, 1+p.further())
	for i := 0; i < p.count() && err == nil; i++ {
		if e := p.element(i, p.kind()); p.kind() == branchPage {
			err = c.tree(e.child, p.key(e), root, depth+1)
		} else if old := bucketRoot(p, e); old != 0 {
			var now uint64
			if now, err = c.findBucket(root, p.key(e)); err == nil {
				err = c.tree(old, nil, now, depth+1)
			}
		}
	}
	return err
}

func (c *comparison) readWellFormed(number uint64) (page, error) {
	p, err := c.read(number, nil)
	if err == nil && !p.wellFormed(number) {
		err = errPage
	}
	return p, err
}

// descend follows a key down from a root of the new commit, to a leaf or to the page that is sought.
func (c *comparison) descend(number uint64, key []byte, sought uint64) (uint64, error) {
	for range deepest {
		if number == sought || number == 0 {
			return number, nil
		}
		p, known := c.branches[number]
		if !known {
			var err error
			if p, err = c.readFirst(number, nil); err == nil && p.kind() == leafPage {
				p = nil
			} else if p, err = c.readWellFormed(number); err != nil {
				return 0, err
			}
			c.branches[number] = p
		}
		if p == nil {
			return number, nil
		}
		after := sort.Search(p.count(), func(i int) bool { return bytes.Compare(p.key(p.element(i, branchPage)), key) > 0 })
		number = p.element(max(after-1, 0), branchPage).child
	}
	return 0, errPage
}

// findBucket returns the root of a bucket within another, or 0.
func (c *comparison) findBucket(root uint64, name []byte) (uint64, error) {
	leaf, err := c.descend(root, name, 0)
	if err != nil || leaf == 0 {
		return 0, err
	}
	p, err := c.readWellFormed(leaf)
	if err != nil {
		return 0, err
	}
	for i := range p.count() {
		if e := p.element(i, leafPage); bytes.Equal(p.key(e), name) {
			return bucketRoot(p, e), nil
		}
	}
	return 0, nil
}

// bucketRoot returns 0 unless the element is a bucket with pages of its own.
func bucketRoot(p page, e element) uint64 {
	if !e.isBucket || len(p.value(e)) < bucketHeaderSize {
		return 0
	}
	return native.Uint64(p.value(e))
}
