package store

import (
	"testing"

	"github.com/priomq/priomq/internal/mqtt/message"
)

func TestRetainedValueCanBeReplacedInAFullStore(t *testing.T) {
	t.Parallel()
	options := testOptions(t.TempDir())
	options.MaxSize = 0
	s, _ := open(t, options)
	defer s.Close()
	for _, test := range []struct {
		old, next int
		fits      bool
	}{{0, 4, false}, {4, 4, true}, {4, tinyRetained, true}, {4, 5000, false}, {5000, 5000, true}, {5000, 5001, false}} {
		if got := s.HasRoomFor(retained("valve", test.next), retained("valve", test.old)); got != test.fits {
			t.Errorf("%d bytes in place of %d: got %t", test.next, test.old, got)
		}
	}
	if s.HasRoomFor(&message.Message{Topic: "new", Payload: []byte("1")}, nil) {
		t.Error("a new topic fits")
	}
}

func TestSizeFitsWhatCanBeMapped(t *testing.T) {
	for _, test := range []struct {
		bits        int
		asked, want int64
	}{{64, 8 << 30, 8 << 30}, {32, 8 << 30, 768 << 20}, {32, 900 << 20, 900 << 20}} {
		if got := mappable(test.asked, test.bits); got != test.want {
			t.Errorf("%+v: got %d", test, got)
		}
	}
}
