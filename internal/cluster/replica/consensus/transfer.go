package consensus

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/hashicorp/raft"
)

const (
	copiesFolder = "outgoing"
	// replayTime is how long a node that has been sent a snapshot has to fetch the entries after it.
	replayTime = 30 * time.Second
	// longestHold bounds how long the log grows for nodes that never catch up.
	longestHold = 15 * time.Minute
)

// transfers keeps the log from being cut short while a node takes a snapshot. That node would
// find the entries after it gone, and on a busy cluster take one snapshot after another.
type transfers struct {
	mu           sync.Mutex
	running      int
	since, until time.Time // of the hold
}

func (t *transfers) begin(now time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.running == 0 && !now.Before(t.until) {
		t.since = now
	}
	t.running++
}

func (t *transfers) end(now time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.running, t.until = t.running-1, now.Add(replayTime)
}

func (t *transfers) needLog(now time.Time) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if now.Sub(t.since) >= longestHold {
		t.since = now
		return false
	}
	return t.running > 0 || now.Before(t.until)
}

// sendSnapshot copies the state only once the node that needs it answers. The library asks for it again and again while that is down.
func (l *Log) sendSnapshot(to raft.ServerID, index uint64, send func(state io.Reader, size int64) error) error {
	if r, err := l.ask(nameOf(to), query{}, dialTime); err != nil || r.ID != string(to) {
		return errors.Join(fmt.Errorf("%s does not answer", to), err)
	}
	l.transfers.begin(time.Now())
	defer func() { l.transfers.end(time.Now()) }()
	if first, err := l.disk.FirstIndex(); err != nil || first > index+1 {
		return errors.Join(errors.New("there is a newer snapshot by now"), err)
	}
	folder := filepath.Join(l.options.Folder, copiesFolder)
	if err := os.MkdirAll(folder, 0o700); err != nil {
		return err
	}
	file, err := os.CreateTemp(folder, "")
	if err != nil {
		return err
	}
	defer func() { _ = errors.Join(file.Close(), os.Remove(file.Name())) }()
	if err := l.options.State.Export(file); err != nil {
		return err
	}
	size, err := file.Seek(0, io.SeekCurrent)
	if err != nil {
		return err
	}
	return send(io.NewSectionReader(file, 0, size), size)
}
