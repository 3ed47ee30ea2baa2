package transport

import (
	"slices"
	"testing"
)

func TestAskedRecordSize(t *testing.T) {
	for extensions, want := range map[string]int{
		"":                         0,
		"\x00\x01\x00\x01\x01":     512,
		"\x00\x01\x00\x01\x04":     4096,
		"\x00\x01\x00\x01\x00":     0,
		"\x00\x01\x00\x01\xff":     0,
		"\x00\x01\x00\x09\x01":     0,
		"\x00\x1c\x00\x02\x02\x01": 512,
		"\x00\x1c\x00\x02\x00\x01": 0,
		"\x00\x1c\x00\x02\x40\x00": 0,
		"\x00\x1c\x00\x02\x40\x01": 0,
		"\x00\x17\x00\x00" + "\x00\x01\x00\x01\x02" + "\x00\x1c\x00\x02\x40\x01": 1024,
	} {
		hello := slices.Concat(make([]byte, 38), []byte{0, 0, 2, 0, 47, 1, 0, 0, byte(len(extensions))}, []byte(extensions))
		for _, size := range []int{len(hello), 7} {
			var stream []byte
			for piece := range slices.Chunk(hello, size) {
				stream = append(append(stream, handshakeRecord, 3, 1, 0, byte(len(piece))), piece...)
			}
			if got := askedRecordSize(stream); got != want {
				t.Errorf("%q in records of %d: got %d, want %d", extensions, size, got, want)
			}
			for end := range stream {
				if got := askedRecordSize(stream[:end]); got != 0 {
					t.Errorf("%q cut at %d: got %d", extensions, end, got)
				}
			}
		}
	}
}
