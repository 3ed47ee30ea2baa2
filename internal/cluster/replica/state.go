package replica

import (
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"

	"github.com/priomq/priomq/internal/cluster/replica/machine"
	"github.com/priomq/priomq/internal/store"
)

// state is this node's copy of the sessions. It is a consensus.State.
type state struct {
	replica *Replica
	options store.Options
	effects effects
	failed  chan error
	halted  atomic.Bool

	// Import replaces both.
	machine atomic.Pointer[machine.Machine]
	mu      sync.RWMutex
	disk    *store.Store // nil after a failed Import
}

func (r *Replica) machine() *machine.Machine { return r.state.machine.Load() }

func (s *state) open(r *Replica) error {
	s.replica, s.failed, s.effects = r, make(chan error, 1), newEffects(r)
	s.options = StoreOptions(r.options.Storage)
	s.options.Halted = s.halt
	return s.load()
}

func (s *state) load() error {
	disk, contents, err := store.Open(s.options)
	if err != nil {
		return err
	}
	m, err := machine.New(disk, contents, len(s.options.Levels))
	if err != nil {
		return errors.Join(err, disk.Close())
	}
	s.disk = disk
	s.machine.Store(m)
	for _, node := range m.Nodes() {
		s.replica.alarms.follow(node)
	}
	return nil
}

// halt stops the applying. What is on disk is whole, and the log has the rest.
func (s *state) halt(cause error) {
	if !s.halted.Swap(true) {
		s.failed <- fmt.Errorf("this node cannot follow the replicated log: %w", cause)
	}
}

func (s *state) Apply(index uint64, entry []byte) {
	m := s.machine.Load()
	if index <= m.Index() || s.halted.Load() {
		return
	}
	batch, err := machine.Decode(entry)
	if err != nil {
		s.halt(err)
		return
	}
	s.effects.apply(m, index, batch)
	if s.disk.Crowded() {
		_ = s.disk.Latest().Wait() // a failure halts
	}
}

func (s *state) Index() uint64 { return s.machine.Load().Index() }

var errHalted = errors.New("the replica has stopped")

// Sync covers the node's own store too, which has the retained messages that the log has brought.
func (s *state) Sync() error {
	return s.withDisk(func(disk *store.Store) error { return errors.Join(disk.Latest().Wait(), s.replica.router.Sync()) })
}

func (s *state) Export(to io.Writer) error {
	return s.withDisk(func(disk *store.Store) error { return disk.Export(to) })
}

func (s *state) withDisk(work func(*store.Store) error) error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if s.halted.Load() {
		return errHalted
	}
	return work(s.disk)
}

func (s *state) Import(from io.Reader) error {
	err := s.replace(from)
	if err != nil {
		s.halt(err)
		return err
	}
	s.replica.startRun()
	s.options.Log.Info().Int("sessions", s.machine.Load().Totals().Sessions).Msg("this node has taken a copy of the cluster's sessions")
	return nil
}

func (s *state) replace(from io.Reader) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.closeDisk(); err != nil {
		return err
	}
	if err := store.Import(s.options.Folder, from); err != nil {
		return err
	}
	return s.load()
}

func (s *state) close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.closeDisk()
}

func (s *state) closeDisk() error {
	disk := s.disk
	if s.disk = nil; disk == nil {
		return nil
	}
	return disk.Close()
}
