package consensus

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net"
	"sync"
	"time"
)

const (
	reportTime   = 500 * time.Millisecond
	changeTime   = 10 * time.Second
	largestQuery = 64 << 10
)

// query asks a node for its report. The leader first removes a member, if one is named.
type query struct {
	Remove, Successor string
}

// report is what a node says of itself.
type report struct {
	ID      string
	Voters  []string
	Blank   bool // it has no log yet
	Applied uint64
	Error   string
}

func (l *Log) report() report {
	return report{ID: string(l.id), Voters: l.options.Voters, Blank: l.raft.LastIndex() == 0, Applied: l.raft.AppliedIndex()}
}

func (l *Log) serveQuery(conn net.Conn) {
	var q query
	if conn.SetDeadline(time.Now().Add(changeTime)) != nil || json.NewDecoder(io.LimitReader(conn, largestQuery)).Decode(&q) != nil {
		return
	}
	r := l.report()
	if q.Remove != "" {
		if err := l.remove(q.Remove, q.Successor); err != nil {
			r.Error = err.Error()
		}
	}
	_ = json.NewEncoder(conn).Encode(r)
}

func (l *Log) ask(node string, q query, limit time.Duration) (r report, err error) {
	ctx, cancel := context.WithTimeout(l.ctx, limit)
	defer cancel()
	conn, err := dial(ctx, l.options.Network, node, serviceQuery)
	if err != nil {
		return r, err
	}
	defer func() { _ = conn.Close() }()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	text, _ := json.Marshal(q)
	if _, err = conn.Write(text); err == nil {
		err = json.NewDecoder(io.LimitReader(conn, largestQuery)).Decode(&r)
	}
	if err == nil && r.Error != "" {
		err = errors.New(r.Error)
	}
	return r, err
}

// reports returns, by name, those of this node and of all others that answer in time.
func (l *Log) reports() map[string]report {
	var mu sync.Mutex
	var asking sync.WaitGroup
	all := map[string]report{l.options.Name: l.report()}
	for _, node := range l.options.Network.Reachable() {
		asking.Go(func() {
			if r, err := l.ask(node, query{}, reportTime); err == nil {
				mu.Lock()
				defer mu.Unlock()
				all[node] = r
			}
		})
	}
	asking.Wait()
	return all
}
