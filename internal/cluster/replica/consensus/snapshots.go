package consensus

import (
	"encoding/binary"
	"errors"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
)

// The state is on disk already, so a node's own snapshot is only a marker: the index that the
// state had then. The state is copied when another node needs it. That copy may be
// ahead of the marker, which is harmless, as the state skips the entries that it has.
const markerSize = 8

// stateMachine is a raft.FSM.
type stateMachine struct {
	state     State
	progress  *progress
	transfers *transfers
}

func (m stateMachine) Apply(entry *raft.Log) any {
	m.progress.set(&m.progress.applied, entry.Index)
	m.state.Apply(entry.Index, entry.Data)
	return nil
}

func (m stateMachine) Snapshot() (raft.FSMSnapshot, error) {
	if m.transfers.needLog(time.Now()) { // a snapshot would cut it short
		return nil, raft.ErrNothingNewToSnapshot
	}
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

func openSnapshots(folder string, state State, logger hclog.Logger) (*raft.FileSnapshotStore, error) {
	files, err := raft.NewFileSnapshotStoreWithLogger(folder, 1, logger)
	if err != nil {
		return nil, err
	}
	return files, errors.Join(os.RemoveAll(filepath.Join(folder, copiesFolder)), catchUp(files, state))
}

// catchUp finishes the import of a snapshot that a crash has cut short.
func catchUp(files *raft.FileSnapshotStore, state State) error {
	all, err := files.List()
	if err != nil || len(all) == 0 || state.Index() >= all[0].Index {
		return err
	}
	meta, file, err := files.Open(all[0].ID)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	if meta.Size != markerSize {
		return state.Import(file)
	}
	var index uint64
	if err := binary.Read(file, binary.BigEndian, &index); err != nil || state.Index() >= index {
		return err
	}
	return errStartBlank("its sessions are older than its log")
}
