package store

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"reflect"
	"testing"
)

// busyWriter is a reader of a backup that is slow enough for work to be done between any two writes.
type busyWriter struct {
	bytes.Buffer
	work func()
}

func (w *busyWriter) Write(b []byte) (int, error) {
	w.work()
	return w.Buffer.Write(b)
}

func TestBackupIsOfOneMomentWhileCommitsGoOn(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		size  int
		count uint64
	}{"small records": {100, 6000}, "more than memory sets aside": {400_000, 40}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			options, random := testOptions(t.TempDir()), rand.New(rand.NewPCG(1, 1))
			s, _ := open(t, options)
			if _, err := s.Backup(); !errors.Is(err, ErrNoStore) {
				t.Errorf("with no file, a backup gave %v", err)
			}
			session, last := s.NewSession(), uint64(0)
			session.Save(Header{ID: "client"})
			change := func(removed, added uint64) {
				s.Begin()
				for range removed {
					session.Remove(2, 1+random.Uint64N(last), false)
				}
				for range added {
					last++
					add(t, session, last, numberedDelivery(last, c.size))
				}
				must(t, s.End().Wait())
			}
			change(0, c.count)
			want := sealedRecords(t, options.Path())
			backup, err := s.Backup()
			must(t, err)
			rounds := 0
			copied := busyWriter{work: func() {
				switch rounds++; {
				case rounds == 1: // frees most pages, reuses them, and grows the map
					change(2*c.count, 1)
					change(0, 2*c.count)
				case rounds < 8:
					change(5, 2)
				}
			}}
			_, err = backup.WriteTo(&copied)
			must(t, err)
			backup.Close()
			must(t, s.Close())

			must(t, os.WriteFile(options.Path(), copied.Bytes(), 0o600))
			must(t, opens(options.Path(), options))
			if !reflect.DeepEqual(sealedRecords(t, options.Path()), want) {
				t.Error("the copy differs from the store at its start")
			}
		})
	}
}
