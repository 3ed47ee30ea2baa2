package consensus

import (
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	"github.com/rs/zerolog"

	"github.com/priomq/priomq/internal/stats"
)

const (
	pooled   = 2 // connections to each node: the entries' and the heartbeats'
	callTime = 10 * time.Second
	// longestLull is how long a request with no news is held.
	longestLull = 200 * time.Millisecond
)

// transport is the library's, with two changes of timing, and a snapshot that is made when it is sent.
type transport struct {
	*raft.NetworkTransport
	progress     *progress
	told         sync.Map // of position, by raft.ServerID: what each follower has confirmed
	sendSnapshot func(to raft.ServerID, index uint64, send func(state io.Reader, size int64) error) error
}

type position struct{ term, last, committed uint64 }

func newTransport(layer raft.StreamLayer, p *progress, logger hclog.Logger) *transport {
	return &transport{progress: p, NetworkTransport: raft.NewNetworkTransportWithConfig(&raft.NetworkTransportConfig{
		Stream: layer, Logger: logger, MaxPool: pooled, Timeout: callTime, MsgpackUseNewTimeFormat: true,
		MaxRPCsInFlight: 1, // entries are batches already
	})}
}

// AppendEntries holds back a request that tells a follower nothing new. A follower learns of a
// commit from the next request, so the library is set to send one every millisecond.
func (t *transport) AppendEntries(id raft.ServerID, to raft.ServerAddress, request *raft.AppendEntriesRequest, response *raft.AppendEntriesResponse) error {
	if request.LeaderCommitIndex == 0 { // a heartbeat
		return t.NetworkTransport.AppendEntries(id, to, request, response)
	}
	at := position{request.Term, request.PrevLogEntry + uint64(len(request.Entries)), request.LeaderCommitIndex}
	if told, _ := t.told.Load(id); told == at && len(request.Entries) == 0 {
		t.progress.awaitNews(at)
	}
	err := t.NetworkTransport.AppendEntries(id, to, request, response)
	if err == nil && response.Success {
		t.told.Store(id, at)
	}
	return err
}

// InstallSnapshot sends a copy of the state in place of a marker.
func (t *transport) InstallSnapshot(id raft.ServerID, to raft.ServerAddress, request *raft.InstallSnapshotRequest, response *raft.InstallSnapshotResponse, _ io.Reader) error {
	return t.sendSnapshot(id, request.LastLogIndex, func(state io.Reader, size int64) error {
		request.Size = size
		return t.NetworkTransport.InstallSnapshot(id, to, request, response, state)
	})
}

// again repeats a call for each pooled connection that may have died unnoticed. A lost vote costs an election.
func again(call func() error) (err error) {
	for range 1 + pooled {
		if err = call(); err == nil {
			break
		}
	}
	return err
}

func (t *transport) RequestPreVote(id raft.ServerID, to raft.ServerAddress, request *raft.RequestPreVoteRequest, response *raft.RequestPreVoteResponse) error {
	return again(func() error { return t.NetworkTransport.RequestPreVote(id, to, request, response) })
}

func (t *transport) RequestVote(id raft.ServerID, to raft.ServerAddress, request *raft.RequestVoteRequest, response *raft.RequestVoteResponse) error {
	return again(func() error { return t.NetworkTransport.RequestVote(id, to, request, response) })
}

// progress is how far this node has stored and applied the log.
type progress struct {
	failing atomic.Bool // the last write

	mu              sync.Mutex
	stored, applied uint64
	changed         chan struct{}
}

func newProgress() *progress { return &progress{changed: make(chan struct{})} }

func (p *progress) set(field *uint64, index uint64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	close(p.changed)
	*field, p.changed = index, make(chan struct{})
}

func (p *progress) awaitNews(since position) {
	for lull := time.After(longestLull); ; {
		p.mu.Lock()
		news, changed := p.stored > since.last || p.applied > since.committed, p.changed
		p.mu.Unlock()
		if news {
			return
		}
		select {
		case <-changed:
		case <-lull:
			return
		}
	}
}

// watchedEntries reports what the library stores, and a disk that fails.
type watchedEntries struct {
	raft.LogStore
	progress *progress
	log      zerolog.Logger
	failures stats.Throttle
}

func (w *watchedEntries) StoreLog(entry *raft.Log) error { return w.StoreLogs([]*raft.Log{entry}) }

func (w *watchedEntries) StoreLogs(entries []*raft.Log) error {
	err := w.LogStore.StoreLogs(entries)
	if w.progress.failing.Store(err != nil); err == nil && len(entries) > 0 {
		w.progress.set(&w.progress.stored, entries[len(entries)-1].Index)
	} else if err != nil && w.failures.Allow() {
		w.log.Error().Err(err).Msg("cannot write the replicated log, so this node does not count toward a quorum; free some space, or mend storage.path")
	}
	return err
}
