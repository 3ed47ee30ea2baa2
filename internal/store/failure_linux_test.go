package store

import (
	"fmt"
	"os"
	"reflect"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
	"unsafe"

	"go.etcd.io/bbolt"

	"github.com/priomq/priomq/internal/mqtt/message"
)

// saboteur makes one step of bbolt's real commit fail. bbolt has no hooks for that, so it reaches into the DB.
type saboteur struct {
	db     *bbolt.DB
	file   **os.File
	write  *func([]byte, int64) (int, error)
	sound  *os.File
	closed *os.File
	struck atomic.Bool
}

func fieldOf[T any](v reflect.Value) *T { return (*T)(unsafe.Pointer(v.UnsafeAddr())) }

func newSaboteur(t *testing.T, db *bbolt.DB) *saboteur {
	t.Helper()
	closed, err := os.Open(os.DevNull)
	must(t, err)
	must(t, closed.Close())
	v := reflect.ValueOf(db).Elem()
	file := fieldOf[*os.File](v.FieldByName("file"))
	write := fieldOf[func([]byte, int64) (int, error)](v.FieldByName("ops").FieldByName("writeAt"))
	return &saboteur{db: db, file: file, sound: *file, closed: closed, write: write}
}

func (s *saboteur) repair() {
	*s.file, *s.write, s.db.MmapFlags, s.db.MaxSize = s.sound, s.sound.WriteAt, 0, 0
	s.struck.Store(true)
}

const headerWrite = -1

// atWrite replaces the nth write of a data page, or the write of the header. With too few data pages it takes the header.
func (s *saboteur) atWrite(n int, instead func(b []byte, at int64) (int, error)) {
	header, count := 2*int64(s.db.Info().PageSize), 0
	*s.write = func(b []byte, at int64) (int, error) {
		if count++; count == n || at < header {
			return instead(b, at)
		}
		return s.sound.WriteAt(b, at)
	}
}

func failWrite(n, after int) func(*saboteur) {
	return func(s *saboteur) {
		s.atWrite(n, func(b []byte, at int64) (int, error) {
			done, _ := s.sound.WriteAt(b[:after], at)
			return done, syscall.EIO
		})
	}
}

func failSyncAfter(n int) func(*saboteur) {
	return func(s *saboteur) {
		s.atWrite(n, func(b []byte, at int64) (int, error) {
			*s.file = s.closed
			return s.sound.WriteAt(b, at)
		})
	}
}

var failurePoints = map[string]func(*saboteur){
	"allocating pages": func(s *saboteur) { s.db.MaxSize = 1 },
	"sizing the file":  func(s *saboteur) { *s.file = s.closed },
	"mapping the file": func(s *saboteur) { s.db.MmapFlags = syscall.MAP_HUGETLB },
	"the first page":   failWrite(1, 0),
	"half of a page":   failWrite(2, 2000),
	"a later page":     failWrite(3, 0),
	"the first fsync":  failSyncAfter(1),
	"the header":       failWrite(headerWrite, 0),
	"a torn header":    failWrite(headerWrite, 70),
	"a short header":   failWrite(headerWrite, 512),
	"the second fsync": failSyncAfter(headerWrite),
	"a panic":          func(s *saboteur) { s.atWrite(2, func([]byte, int64) (int, error) { panic("fault") }) },
}

func awaitHealth(t *testing.T, s *Store) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !s.Healthy(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("the store has not recovered")
		}
	}
}

func expectFile(t *testing.T, options Options, want picture) {
	t.Helper()
	options.Folder = copyOf(t, options.Folder)
	s, contents := open(t, options)
	expectPicture(t, depict(t, contents), want)
	must(t, s.Close())
}

// TestEveryFailurePointOfACommit fails a commit of random changes. A kill at the moment of the
// refusal must find none of them. After the recovery the file must have all but the refused messages.
func TestEveryFailurePointOfACommit(t *testing.T) {
	t.Parallel()
	var checks []func(*testing.T)
	for name, sabotage := range failurePoints {
		for parity := range 2 { // either header page
			checks = append(checks, failOneCommit(t, fmt.Sprint(name, " ", parity), uint64(len(name)+parity), parity, sabotage))
		}
	}
	for _, check := range checks { // only now, so that they all sit out their pauses together
		check(t)
	}
}

func failOneCommit(t *testing.T, name string, seed uint64, parity int, sabotage func(*saboteur)) (check func(*testing.T)) {
	m := newModel(t, seed)
	victim := m.store.NewSession()
	victim.Save(Header{ID: "victim"})
	m.want.Sessions["victim"] = &sessionPicture{Header{ID: "victim"}, map[string]Subscription{}, map[uint16]bool{}, nil}
	for range 100 {
		m.step()
	}
	must(t, m.store.Latest().Wait())
	for commitNumber(t, m.store)%2 != parity {
		m.store.Lease(time.Time{})
		must(t, m.store.Latest().Wait())
	}
	before, contents := open(t, testOptions(copyOf(t, m.options.Folder)))
	wantAtRefusal := depict(t, contents)
	must(t, before.Close())

	m.store.Begin() // which keeps the committer from the batch
	saboteur, killed := newSaboteur(t, m.store.db.Load()), t.TempDir()
	victim.OnLoss(func(int, []uint64) {
		saboteur.repair()
		if err := os.CopyFS(killed, os.DirFS(m.options.Folder)); err != nil {
			t.Error(err)
		}
	})
	sabotage(saboteur)
	m.doomed = true
	for range 60 {
		m.change()
	}
	add(t, victim, 1, message.Delivery{Message: retained("outgrows the map", 1<<20), QoS: 2})
	victim.Receive(7)
	if err := m.store.End().Wait(); err == nil || !saboteur.struck.Load() {
		t.Fatalf("%s: the commit gave %v", name, err)
	}
	m.doomed = false

	return func(t *testing.T) {
		t.Run(name, func(t *testing.T) {
			m.t = t
			expectFile(t, testOptions(killed), wantAtRefusal)
			awaitHealth(t, m.store)
			m.wantRetained()
			expectFile(t, m.options, m.want)
			for range 100 {
				m.step()
			}
			must(t, m.store.Latest().Wait())
			m.expectHeld()
			m.reopen()
			m.finish()
		})
	}
}

func commitNumber(t *testing.T, s *Store) (number int) {
	t.Helper()
	must(t, s.db.Load().View(func(tx *bbolt.Tx) error {
		number = tx.ID()
		return nil
	}))
	return number
}

// bbolt reads the whole tree after each failed commit.
func TestFailingDiskIsProbedAndNotCommittedTo(t *testing.T) {
	t.Parallel()
	s, _ := open(t, testOptions(t.TempDir()))
	s.Lease(time.Unix(1, 0))
	must(t, s.Latest().Wait())
	s.Begin()
	saboteur := newSaboteur(t, s.db.Load())
	var commits atomic.Int64
	*saboteur.write = func([]byte, int64) (int, error) {
		commits.Add(1)
		return 0, syscall.EIO
	}
	must(t, os.Rename(s.path(), s.path()+".gone")) // which fails the probes too
	s.Lease(time.Unix(2, 0))
	if s.End().Wait() == nil {
		t.Fatal("the commit succeeded")
	}
	time.Sleep(retryAfter * 5 / 2)
	if s.Healthy() || commits.Load() != 1 {
		t.Errorf("healthy: %t, after %d commits", s.Healthy(), commits.Load())
	}
	if s.Close() == nil {
		t.Error("the store closed as if all were saved")
	}
}
