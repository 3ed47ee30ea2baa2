package admin

import (
	"time"

	"github.com/priomq/priomq/internal/stats"
)

// Totals is the whole broker at one moment. The API, the metrics and the status
// tables all show this one value. Counts run from the broker's start.
type Totals struct {
	Version               string    `json:"version"`
	UptimeSeconds         float64   `json:"uptime_seconds"`
	Connections           int64     `json:"connections"`
	OfflineSessions       int64     `json:"offline_sessions"`
	Subscriptions         int64     `json:"subscriptions"`
	Retained              int64     `json:"retained"`
	RetainedSys           int64     `json:"retained_sys"` // the part of Retained that is under $SYS
	QueueMemoryBytes      int64     `json:"queue_memory_bytes"`
	QueueMemoryLimitBytes int64     `json:"queue_memory_limit_bytes"`
	StoredBytes           int64     `json:"stored_bytes"`
	StorageHealthy        bool      `json:"storage_healthy"`
	StorageDamaged        int64     `json:"storage_damaged"`
	LoginFailures         int64     `json:"login_failures"`
	UnknownLabels         int64     `json:"unknown_labels"`
	ReceivedBytes         int64     `json:"received_bytes"`
	SentBytes             int64     `json:"sent_bytes"`
	Listeners             []string  `json:"listeners"`
	PriorityKey           string    `json:"priority_key"`
	WaitBoundsSeconds     []float64 `json:"wait_bounds_seconds"`
	Levels                []Level   `json:"levels"` // most urgent first
	Bridges               []Bridge  `json:"bridges"`
	Node                  string    `json:"node"`  // empty without a cluster
	Nodes                 []Node    `json:"nodes"` // the others
	Groups                int64     `json:"groups"`
	GroupMembers          int64     `json:"group_members"`
	ReservedMembers       int64     `json:"reserved_members"`
	OverrunSessions       int64     `json:"overrun_sessions"`
	Overruns              []Overrun `json:"overruns"` // the first few of them, by id

	Multicast   *Multicast   `json:"multicast,omitempty"`   // nil if it is off
	Replication *Replication `json:"replication,omitempty"` // nil without voters
}

// Level is the traffic of one priority level.
type Level struct {
	Name           string           `json:"name"`
	Received       int64            `json:"received"`
	Sent           int64            `json:"sent"`
	Capped         int64            `json:"capped"`
	QueuedMessages int64            `json:"queued_messages"`
	QueuedBytes    int64            `json:"queued_bytes"`
	WaitBuckets    []int64          `json:"wait_buckets"` // not cumulative; the last has no bound
	WaitSumSeconds float64          `json:"wait_sum_seconds"`
	Dropped        map[string]int64 `json:"dropped"` // by reason, with every reason
}

func (s *Server) totals() Totals {
	from := s.sources
	census, ledger := from.Inventory.Census(), from.Ledger
	t := Totals{
		Version: stats.Version(), UptimeSeconds: time.Since(s.started).Seconds(),
		Connections: int64(census.Online), OfflineSessions: int64(census.Offline),
		Subscriptions: int64(census.Subscriptions), Retained: int64(census.Retained),
		QueueMemoryBytes: from.Pool.Used(), QueueMemoryLimitBytes: from.QueueMemory, StorageHealthy: s.storageHealthy(),
		LoginFailures: ledger.LoginFailures.Load(), UnknownLabels: ledger.UnknownLabels.Load(),
		ReceivedBytes: ledger.BytesReceived.Load(), SentBytes: ledger.BytesSent.Load(),
		Listeners: from.Listeners, PriorityKey: s.settings.Load().PriorityKey, Bridges: from.bridges(), Multicast: from.multicast(),
	}
	t.Node, t.Nodes = from.nodes()
	t.Groups, t.GroupMembers, t.ReservedMembers = s.groups.count()
	if from.Store != nil {
		t.StoredBytes, t.StorageDamaged = from.Store.Size(), from.Store.Damaged()
	}
	if t.Replication = from.replication(); t.Replication != nil {
		t.StoredBytes += from.Replica.StoredBytes()
	}
	for _, bound := range stats.WaitBounds {
		t.WaitBoundsSeconds = append(t.WaitBoundsSeconds, bound.Seconds())
	}
	sessions := s.backlogs.recent(0)
	t.OverrunSessions, t.Overruns = sessions.overruns.count, append([]Overrun{}, sessions.overruns.first...)
	for i, queued := range sessions.queued {
		t.Levels = append(t.Levels, newLevel(&ledger.Levels[i], queued))
	}
	return t
}

func newLevel(counts *stats.Level, queued Queue) Level {
	level := Level{
		Name: counts.Name, Received: counts.Received.Load(), Sent: counts.Sent.Load(), Capped: counts.Capped.Load(),
		QueuedMessages: queued.Messages, QueuedBytes: queued.Bytes,
		WaitSumSeconds: float64(counts.Waits.Microseconds.Load()) / 1e6, Dropped: map[string]int64{},
	}
	for i := range counts.Waits.Buckets {
		level.WaitBuckets = append(level.WaitBuckets, counts.Waits.Buckets[i].Load())
	}
	for reason := range counts.Dropped {
		level.Dropped[stats.Reason(reason).String()] = counts.Dropped[reason].Load()
	}
	return level
}
