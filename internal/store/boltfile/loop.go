package boltfile

import (
	"fmt"
	"io"
	"slices"
	"sort"
)

// FindLoop returns an error if the search for one of some sorted keys, from a bucket's root page, would
// come back to a page that it has passed. bbolt would overflow its stack there, which ends the process.
// Other damage is left to bbolt, whose panic can be recovered from.
func FindLoop(source io.ReaderAt, pageSize int, size int64, root uint64, keys []string) error {
	f := loopFinder{pager: pager{source, int64(pageSize), uint64(size / int64(pageSize))}, leafDepth: deepest}
	return f.follow(root, make([]uint64, 0, 8), keys)
}

type loopFinder struct {
	pager
	leafDepth int // is the same everywhere, so only one leaf is read
}

func (f *loopFinder) follow(number uint64, above []uint64, keys []string) error {
	if slices.Contains(above, number) {
		return fmt.Errorf("a link leads back to page %d", number)
	}
	p := f.branch(number, len(above))
	for p != nil && len(keys) > 0 {
		key := func(i int) []byte { return p.key(p.element(i, branchPage)) }
		next, within := max(1, sort.Search(p.count(), func(i int) bool { return string(key(i)) > keys[0] })), len(keys)
		if next < p.count() {
			within = max(1, sort.Search(len(keys), func(i int) bool { return keys[i] >= string(key(next)) }))
		}
		if err := f.follow(p.element(next-1, branchPage).child, append(above, number), keys[:within]); err != nil {
			return err
		}
		keys = keys[within:]
	}
	return nil
}

// branch returns nil for a page that has no links to follow.
func (f *loopFinder) branch(number uint64, depth int) page {
	if depth >= f.leafDepth {
		return nil
	}
	p, err := f.readFirst(number, nil)
	if err == nil && p.kind() == leafPage {
		f.leafDepth = depth
		return nil
	}
	if err == nil && p.further() > 0 {
		p, err = f.read(number, p)
	}
	if err != nil || !p.wellFormed(number) {
		return nil
	}
	return p
}
