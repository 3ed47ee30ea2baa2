// Package consensus keeps one log on a majority of the voters. Election, replication,
// snapshots and membership changes are hashicorp/raft's. This package gives it a disk and
// the cluster's connections, carries entries to the leader, and admits nodes as they appear.
package consensus

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	"github.com/rs/zerolog"
	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/priomq/priomq/internal/memory"
)

const (
	// electionTime is how long a follower misses its leader before it calls an election.
	electionTime = 300 * time.Millisecond
	// handOverTime bounds how long a stopping leader waits for its successor.
	handOverTime = 2 * time.Second
	idKey        = "priomq id"
)

// State is what the log is applied to. It keeps itself on disk.
type State interface {
	// Apply is given each committed entry in turn, and after a restart some that it has had.
	Apply(index uint64, entry []byte)
	// Index returns that of the last entry that has changed it.
	Index() uint64
	// Sync waits until all entries so far are on disk.
	Sync() error
	// Export writes a copy that has all that was synced.
	Export(io.Writer) error
	// Import replaces it with another node's copy.
	Import(io.Reader) error
}

// Network connects the nodes. The other end of a connection is given to Log.Serve.
type Network interface {
	// Dial waits until a node is in reach. With a context that has ended, it tries once.
	Dial(ctx context.Context, node string) (net.Conn, error)
	// Reachable returns the other nodes that are in reach now.
	Reachable() []string
}

// Options describe one node's part.
type Options struct {
	Name    string
	Voters  []string
	Folder  string
	State   State
	Network Network
	// Resend is called when submitted entries may have been lost, as with a new leader. It must not block.
	Resend       func()
	PacketMemory *memory.Budget // for the entries that other nodes submit, or nil
	Log          zerolog.Logger
}

// Log is safe for concurrent use.
type Log struct {
	options   Options
	id        raft.ServerID
	raft      *raft.Raft
	disk      *raftboltdb.BoltStore
	streams   *streams
	progress  *progress
	forward   forwarder
	transfers transfers
	changing  sync.Mutex // the members, one step at a time

	ctx     context.Context
	stop    context.CancelFunc
	running sync.WaitGroup
}

// Open starts this node's part in the log, and brings the state up to the newest snapshot.
func Open(options Options) (*Log, error) {
	if err := os.MkdirAll(options.Folder, 0o700); err != nil {
		return nil, err
	}
	disk, err := raftboltdb.New(raftboltdb.Options{
		Path: filepath.Join(options.Folder, "log.db"), MsgpackUseNewTimeFormat: true,
		BoltOptions: &bbolt.Options{Timeout: time.Second, NoFreelistSync: true, FreelistType: bbolt.FreelistMapType},
	})
	if errors.Is(err, bolterrors.ErrInvalid) || errors.Is(err, bolterrors.ErrChecksum) {
		return nil, errStartBlank("its log cannot be read")
	}
	if err != nil {
		return nil, err
	}
	l := &Log{options: options, disk: disk, progress: newProgress()}
	l.ctx, l.stop = context.WithCancel(context.Background())
	if err := l.start(); err != nil {
		l.stop()
		return nil, errors.Join(err, disk.Close())
	}
	return l, nil
}

func (l *Log) start() (err error) {
	if l.id, err = l.identify(); err != nil {
		return err
	}
	logger := hclog.New(&hclog.LoggerOptions{Name: "raft", Level: hclog.Info, Output: debugLines{l.options.Log}, DisableTime: true})
	snapshots, err := openSnapshots(l.options.Folder, l.options.State, logger)
	if err != nil {
		return err
	}
	entries, err := raft.NewLogCache(64, &watchedEntries{LogStore: l.disk, progress: l.progress, log: l.options.Log})
	if err != nil {
		return err
	}
	config := raft.DefaultConfig()
	config.LocalID, config.Logger, config.NoLegacyTelemetry = l.id, logger, true
	config.HeartbeatTimeout, config.ElectionTimeout, config.LeaderLeaseTimeout = electionTime, electionTime, electionTime
	config.CommitTimeout = time.Millisecond // see transport.AppendEntries
	config.MaxAppendEntries, config.BatchApplyCh = 16, true
	// A snapshot costs one commit of the state, so the log can stay short.
	config.SnapshotInterval, config.SnapshotThreshold, config.TrailingLogs = 2*time.Second, 1024, 2048
	config.NoSnapshotRestoreOnStart, config.ShutdownOnRemove = true, false

	l.streams = newStreams(l.ctx, l.id, l.options.Network)
	t := newTransport(l.streams, l.progress, logger)
	t.sendSnapshot = l.sendSnapshot
	if l.raft, err = raft.NewRaft(config, stateMachine{l.options.State, l.progress, &l.transfers}, entries, l.disk, snapshots, t); err != nil {
		return errors.Join(err, t.Close())
	}
	l.raft.RegisterObserver(raft.NewObserver(nil, false, l.observe))
	l.running.Go(l.tend)
	return nil
}

// identify gives a blank disk a new id, so that a node that has forgotten its votes is another voter.
func (l *Log) identify() (raft.ServerID, error) {
	id, err := l.disk.Get([]byte(idKey))
	switch blank := errors.Is(err, raftboltdb.ErrKeyNotFound); {
	case blank && l.options.State.Index() > 0:
		return "", errStartBlank("its log is gone")
	case blank:
		id = []byte(l.options.Name + "/" + rand.Text()[:10])
		return raft.ServerID(id), l.disk.Set([]byte(idKey), id)
	case err != nil:
		return "", err
	}
	if name := nameOf(raft.ServerID(id)); name != l.options.Name {
		return "", fmt.Errorf("it belongs to the node %q; set cluster.name to that, or move the folder away", name)
	}
	return raft.ServerID(id), nil
}

// ErrDamaged is in the errors of Open that a blank folder mends.
var ErrDamaged = errors.New("move the folder away, and this node catches up from the others")

func errStartBlank(cause string) error {
	return fmt.Errorf("%s; %w", cause, ErrDamaged)
}

func nameOf(id raft.ServerID) string {
	name, _, _ := strings.Cut(string(id), "/")
	return name
}

// observe runs inside the library, and lets no observation through.
func (l *Log) observe(o *raft.Observation) bool {
	if change, ok := o.Data.(raft.LeaderObservation); ok {
		l.forward.hangUp(nil)
		l.options.Resend()
		if change.LeaderID != "" {
			l.options.Log.Info().Str("node", nameOf(change.LeaderID)).Msg("the cluster has a leader")
		}
	}
	return false
}

// Leader returns the name of the node that this one follows, or "".
func (l *Log) Leader() string {
	_, id := l.raft.LeaderWithID()
	return nameOf(id)
}

// Healthy tells whether the last write to the log succeeded.
func (l *Log) Healthy() bool { return !l.progress.failing.Load() }

// HandOver makes another voter the leader, if this node is.
func (l *Log) HandOver() {
	deadline := time.Now().Add(handOverTime)
	for l.raft.State() == raft.Leader && time.Now().Before(deadline) {
		if l.raft.LeadershipTransfer().Error() != nil {
			time.Sleep(electionTime / 10)
		}
	}
}

// Close stops this node's part. The state gets no entry after it.
func (l *Log) Close() error {
	l.HandOver()
	l.stop()
	l.forward.hangUp(nil)
	err := l.raft.Shutdown().Error()
	l.running.Wait()
	return errors.Join(err, l.disk.Close())
}

// debugLines keeps the library's log, which repeats each failed heartbeat, out of the way.
type debugLines struct{ log zerolog.Logger }

func (d debugLines) Write(line []byte) (int, error) {
	d.log.Debug().Bytes("line", line[:max(len(line)-1, 0)]).Msg("raft")
	return len(line), nil
}
