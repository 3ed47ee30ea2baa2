package store

import (
	"encoding/binary"
	"os"
	"testing"
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
)

// loopLink points the last link of every branch page at that page.
func loopLink(data []byte) {
	for number := 2; number < len(data)/systemPage; number++ {
		page, order := data[number*systemPage:], binary.NativeEndian
		if order.Uint64(page) == uint64(number) && order.Uint16(page[8:]) == 1 {
			order.PutUint64(page[16*int(order.Uint16(page[10:]))+8:], uint64(number))
		}
	}
}

func TestLinkThatLoopsIsRepairedWhileRunning(t *testing.T) {
	t.Parallel()
	for _, byCommit := range []bool{true, false} {
		options, last := testOptions(t.TempDir()), uint64(300)
		s, _ := open(t, options)
		s.Begin()
		session := s.NewSession()
		session.Save(Header{ID: "client"})
		for order := uint64(1); order <= last; order++ {
			add(t, session, order, numberedDelivery(order, systemPage/20))
		}
		must(t, s.End().Wait())
		edit(t, options.Path(), loopLink)
		if byCommit {
			last++
			s.Begin()
			add(t, session, last, numberedDelivery(last, 1))
			must(t, s.End().Wait())
		}
		var page []message.Stored
		for deadline := time.Now().Add(time.Minute); len(page) == 0 && time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
			page, _, _ = session.Read(2, message.Span{First: last, Last: last, Count: 1}, 1)
		}
		must(t, s.Close())
		report, err := Check(options)
		must(t, err)
		if len(page) != 1 || s.Damaged() == 0 || report.Count > 0 || report.Messages != int(last) {
			t.Errorf("by commit %t: read %d, %d counted as damaged, and the check gives %+v", byCommit, len(page), s.Damaged(), report)
		}
	}
}

func TestDamageWhileRunningStaysLocal(t *testing.T) {
	t.Parallel()
	const count, perPage = 300, 20
	for name, c := range map[string]struct {
		spoil              func([]byte)
		mostLost           int
		noRepair, byCommit bool
	}{
		"a record": {spoil: eachCopy("<000150>", flipByte), mostLost: 1},
		"a key": {spoil: eachCopy(string(entryKey(1, 2, 150)), func(data []byte, at int) {
			data[at+sessionPrefixSize+4] = 1
		}), mostLost: 1},
		"a page":                    {spoil: eachCopy("<000150>", clearPage), mostLost: perPage},
		"a page, with no repair":    {spoil: eachCopy("<000150>", clearPage), mostLost: perPage, noRepair: true},
		"a page that a commit uses": {spoil: eachCopy("<000300>", clearPage), mostLost: perPage, byCommit: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			options := testOptions(t.TempDir())
			s, _ := open(t, options)
			s.Begin()
			session, last := s.NewSession(), uint64(count)
			session.Save(Header{ID: "client"})
			for order := uint64(1); order <= last; order++ {
				add(t, session, order, numberedDelivery(order, systemPage/perPage))
			}
			must(t, s.End().Wait())
			edit(t, options.Path(), c.spoil)
			if c.noRepair {
				must(t, os.MkdirAll(options.Path()+".new/in the way", 0o700))
			}
			if c.byCommit {
				last++
				s.Begin()
				add(t, session, last, numberedDelivery(last, 1))
				must(t, s.End().Wait())
			}
			var got []uint64
			span, deadline := message.Span{First: 1, Last: last, Count: int(last)}, time.Now().Add(time.Minute)
			for span.First <= span.Last && time.Now().Before(deadline) {
				page, through, err := session.Read(2, span, 10_000)
				if err != nil {
					time.Sleep(10 * time.Millisecond)
					continue
				}
				for _, e := range page {
					got = append(got, e.Order)
				}
				span.First, span.Count = through+1, span.Count-len(page)
			}
			if span.Count < 1 || span.Count > c.mostLost || got[len(got)-1] != last || s.Damaged() == 0 || !s.Healthy() {
				t.Errorf("%d messages are missing, %d counted as damaged, healthy %t", span.Count, s.Damaged(), s.Healthy())
			}
			must(t, s.Close())
			if report, err := Check(options); err != nil || (report.Count > 0) != c.noRepair {
				t.Errorf("afterwards the check gives %+v, %v", report, err)
			}
		})
	}
}
