package topic

import (
	"encoding/binary"
	"math/bits"
	"reflect"
)

const (
	// A map of this many children no longer stays in the processor's nearest caches.
	wideBranch = 1024
	// refillStep is how many children enter the next Bloom filter for each that is added.
	refillStep = 16
)

// branch holds the children of a node that has several.
type branch[V any] struct {
	all           map[string]*node[V]
	single, multi *node[V]  // the wildcards among them, or nil
	literal       *node[V]  // the newest of the others, or nil; often there is just one, and this spares the map
	screen        *screener // nil until the branch is wide
}

func (b *branch[V]) child(segment string) *node[V] {
	if b.literal != nil && b.literal.segment == segment {
		return b.literal
	}
	if b.screen != nil && b.screen.rulesOut(segment) {
		return nil
	}
	return b.all[segment]
}

func (b *branch[V]) add(child *node[V]) {
	b.all[child.segment] = child
	b.setShortcut(child.segment, child)
	if b.screen == nil && len(b.all) >= wideBranch {
		b.screen = new(screener)
	}
	if b.screen != nil {
		b.screen.add(child.segment, reflect.ValueOf(b.all))
	}
}

func (b *branch[V]) remove(segment string) {
	delete(b.all, segment)
	b.setShortcut(segment, nil)
}

func (b *branch[V]) setShortcut(segment string, child *node[V]) {
	switch segment {
	case singleLevel:
		b.single = child
	case multiLevel:
		b.multi = child
	default:
		b.literal = child
	}
}

// screener answers most searches for a key that a large map lacks. Each would cost several
// cache misses in the map, which takes about 40 bytes for a key where a Bloom filter takes one or two.
//
// A filter can neither grow nor forget, so a full one is replaced. The next is filled a few
// keys at a time, because publishers wait while the tree changes.
type screener struct {
	current, next bloom
	unlisted      *reflect.MapIter // the keys that next has yet to get; nil while there is no next
}

func (s *screener) rulesOut(key string) bool {
	return s.current.words != nil && !s.current.mayHold(key)
}

// add notes a key that has been put into the map.
func (s *screener) add(key string, all reflect.Value) {
	if s.current.words != nil {
		s.current.add(key)
	}
	if s.unlisted == nil {
		if s.current.room > 0 {
			return
		}
		s.next, s.unlisted = newBloom(2*all.Len()), all.MapRange()
	}
	s.next.add(key) // an iterator may skip a key that is newer than itself
	for range refillStep {
		if !s.unlisted.Next() {
			*s = screener{current: s.next}
			return
		}
		s.next.add(s.unlisted.Key().String())
	}
}

// bloom is a Bloom filter that keeps all the bits of a key in one word. When full, it passes about 3 % of other keys.
type bloom struct {
	words []uint64
	room  int // for more keys
}

func newBloom(keys int) bloom {
	const keysPerWord = 8
	return bloom{words: make([]uint64, keys/keysPerWord+1), room: keys}
}

func (f *bloom) place(key string) (word *uint64, mask uint64) {
	h := hash(key)
	return &f.words[h>>32*uint64(len(f.words))>>32], 1<<(h&63) | 1<<(h>>6&63) | 1<<(h>>12&63) | 1<<(h>>18&63)
}

func (f *bloom) add(key string) {
	word, mask := f.place(key)
	*word |= mask
	f.room--
}

func (f *bloom) mayHold(key string) bool {
	word, mask := f.place(key)
	return *word&mask == mask
}

// hash is quicker than maphash on short keys. It needs no secret seed: keys that collide only cost a search of the map.
func hash(key string) uint64 {
	const odd = 0x9e3779b97f4a7c15
	mix := func(x uint64) uint64 {
		high, low := bits.Mul64(x, odd)
		return high ^ low
	}
	h := uint64(len(key))
	for ; len(key) >= 8; key = key[8:] {
		h = mix(h ^ binary.LittleEndian.Uint64([]byte(key[:8])))
	}
	for i := range len(key) {
		h = bits.RotateLeft64(h, 8) ^ uint64(key[i])
	}
	return mix(mix(h))
}
