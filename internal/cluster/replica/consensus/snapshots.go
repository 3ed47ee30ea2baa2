package consensus

import (
	"encoding/binary"
	"errors"
	"io"
	"os"
	"path/filepath"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
)

// The state is on disk already, so a node's own snapshot is only a marker: the index that the
// state had then. The state is copied when another node needs it. That copy may be
// ahead of the marker, which is harmless, as the state skips the entries that it has.
const markerSize = 8

// stateMachine is a raft.FSM.
type stateMachine struct {
	state    State
	progress *progress
}

func (m stateMachine) Apply(entry *raft.Log) any {
	m.progress.set(&m.progress.applied, entry.Index)
	m.state.Apply(entry.Index, entry.Data)
	return nil
}

func (m stateMachine) Snapshot() (raft.FSMSnapshot, error) {
	return marker{m.state, m.state.Index()}, nil
}

func (m stateMachine) Restore(snapshot io.ReadCloser) error { return m.state.Import(snapshot) }

type marker struct {
	state State
	index uint64
}

func (m marker) Persist(sink raft.SnapshotSink) error {
	if err := m.state.Sync(); err != nil {
		return err
	}
	return binary.Write(sink, binary.BigEndian, m.index)
}

func (marker) Release() {}

// snapshots is a raft.SnapshotStore that opens a marker as a copy of the state.
type snapshots struct {
	*raft.FileSnapshotStore
	state  State
	copies string // a folder
}

func openSnapshots(folder string, state State, logger hclog.Logger) (*snapshots, error) {
	files, err := raft.NewFileSnapshotStoreWithLogger(folder, 1, logger)
	if err != nil {
		return nil, err
	}
	s := &snapshots{files, state, filepath.Join(folder, "outgoing")}
	return s, errors.Join(os.RemoveAll(s.copies), s.catchUp())
}

// catchUp finishes the import of a snapshot that a crash has cut short.
func (s *snapshots) catchUp() error {
	all, err := s.List()
	if err != nil || len(all) == 0 || s.state.Index() >= all[0].Index {
		return err
	}
	meta, file, err := s.FileSnapshotStore.Open(all[0].ID)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	if meta.Size != markerSize {
		return s.state.Import(file)
	}
	var index uint64
	if err := binary.Read(file, binary.BigEndian, &index); err != nil || s.state.Index() >= index {
		return err
	}
	return errStartBlank("its sessions are older than its log")
}

func (s *snapshots) Open(id string) (*raft.SnapshotMeta, io.ReadCloser, error) {
	meta, file, err := s.FileSnapshotStore.Open(id)
	if err != nil || meta.Size != markerSize {
		return meta, file, err
	}
	if err := errors.Join(file.Close(), os.MkdirAll(s.copies, 0o700)); err != nil {
		return nil, nil, err
	}
	draft, err := os.CreateTemp(s.copies, "")
	if err != nil {
		return nil, nil, err
	}
	c := temporary{draft}
	if err = s.state.Export(draft); err == nil {
		meta.Size, err = draft.Seek(0, io.SeekCurrent)
	}
	if err == nil {
		_, err = draft.Seek(0, io.SeekStart)
	}
	if err != nil {
		return nil, nil, errors.Join(err, c.Close())
	}
	return meta, c, nil
}

type temporary struct{ *os.File }

func (t temporary) Close() error { return errors.Join(t.File.Close(), os.Remove(t.Name())) }
