package admin

import (
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/priomq/priomq/internal/stats"
)

const metricPrefix = "priomq_"

func (s *Server) metrics() http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector(s.totals), s.commits, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{})
}

// collector describes nothing in advance, which would take a walk over all sessions at the start.
type collector func() Totals

func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) { scrape(out).totals(c()) }

func newCommitHistogram() prometheus.Histogram {
	options := prometheus.HistogramOpts{Name: metricPrefix + "store_commit_seconds", Help: "Time that a write to the store took, with its sync."}
	for _, bound := range stats.WaitBounds {
		options.Buckets = append(options.Buckets, bound.Seconds())
	}
	return prometheus.NewHistogram(options)
}

// scrape turns Totals into metrics. Labels take their values from the
// configuration and the names of nodes alone, so that no client can add a series.
type scrape chan<- prometheus.Metric

func (s scrape) totals(t Totals) {
	s.gauge("build_info", "Always 1; the label has the version.", 1, prometheus.Labels{"version": t.Version})
	s.gauge("connections", "Clients that are connected.", t.Connections, nil)
	s.gauge("offline_sessions", "Sessions kept for clients that are offline.", t.OfflineSessions, nil)
	s.gauge("overrun_sessions", "Sessions whose backlog has lately built up beyond the broker.", t.OverrunSessions, nil)
	s.gauge("subscriptions", "Subscriptions of all sessions.", t.Subscriptions, nil)
	s.gauge("retained_messages", "Retained messages.", t.Retained, nil)
	s.gauge("queue_memory_bytes", "Memory that all queues hold.", t.QueueMemoryBytes, nil)
	s.gauge("queue_memory_limit_bytes", "The value of limits.queue_memory.", t.QueueMemoryLimitBytes, nil)
	s.gauge("stored_bytes", "Size of the data in the store.", t.StoredBytes, nil)
	s.gauge("storage_healthy", "0 while the disk takes no writes, otherwise 1.", oneIf(t.StorageHealthy), nil)
	s.counter("storage_damaged_total", "Damaged records and pages of the store that were skipped.", t.StorageDamaged, nil)
	s.counter("login_failures_total", "Logins that were refused.", t.LoginFailures, nil)
	s.counter("unknown_labels_total", "Priority labels that named no level.", t.UnknownLabels, nil)
	s.counter("received_bytes_total", "MQTT bytes from clients.", t.ReceivedBytes, nil)
	s.counter("sent_bytes_total", "MQTT bytes to clients.", t.SentBytes, nil)
	s.gauge("groups", "Shared subscriptions, on any node.", t.Groups, nil)
	s.gauge("group_members", "Members of shared subscriptions.", t.GroupMembers, nil)
	s.gauge("reserved_members", "Members that are reserved for a key.", t.ReservedMembers, nil)
	for _, level := range t.Levels {
		s.level(level, t.WaitBoundsSeconds)
	}
	for _, bridge := range t.Bridges {
		s.bridge(bridge)
	}
	for _, node := range t.Nodes {
		s.node(node)
	}
	s.multicast(t.Multicast)
	s.replication(t.Node, t.Replication)
}

func (s scrape) bridge(b Bridge) {
	labels := prometheus.Labels{"bridge": b.Name}
	s.gauge("bridge_connected", "1 while the bridge is connected to its far broker.", oneIf(b.Connected), labels)
	s.counter("bridge_connects_total", "Connections that the bridge has made.", b.Connects, labels)
	s.counter("bridge_dropped_total", "Messages that the bridge's queue has lost.", b.Dropped, labels)
	for _, queue := range b.Levels {
		labels := prometheus.Labels{"bridge": b.Name, "level": queue.Name}
		s.gauge("bridge_queued_messages", "Messages that wait to cross the bridge.", queue.Messages, labels)
		s.gauge("bridge_queued_bytes", "Size of the messages that wait or are in flight on the bridge.", queue.Bytes, labels)
	}
}

func (s scrape) node(n Node) {
	labels := prometheus.Labels{"node": n.Name}
	s.gauge("node_connected", "1 while this node exchanges messages with that one.", oneIf(n.Connected), labels)
	s.gauge("node_refused", "1 while this node refuses that one.", oneIf(n.Problem != ""), labels)
	s.counter("node_connects_total", "Times that the node has been connected.", n.Connects, labels)
	for _, r := range n.Routes {
		labels := prometheus.Labels{"node": n.Name, "level": r.Level}
		s.counter("route_messages_sent_total", "Messages to the node.", r.Sent, labels)
		s.counter("route_messages_received_total", "Messages from the node.", r.Received, labels)
		s.counter("route_sent_bytes_total", "Bytes to the node, with acknowledgements.", r.SentBytes, labels)
		s.counter("route_received_bytes_total", "Bytes from the node, with acknowledgements.", r.ReceivedBytes, labels)
		s.gauge("route_queued_messages", "Messages that the node has yet to take.", r.Queued, labels)
	}
}

func (s scrape) level(l Level, bounds []float64) {
	labels := prometheus.Labels{"level": l.Name}
	s.counter("messages_received_total", "Messages from publishers.", l.Received, labels)
	s.counter("messages_sent_total", "Messages to subscribers.", l.Sent, labels)
	s.counter("messages_capped_total", "Messages lowered to this level by their sender's max_level.", l.Capped, labels)
	s.gauge("queued_messages", "Messages that wait for a subscriber, in memory or on disk.", l.QueuedMessages, labels)
	s.gauge("queued_bytes", "Size of the messages that wait or are in flight.", l.QueuedBytes, labels)
	for reason, n := range l.Dropped {
		s.counter("dropped_total", "Messages that were lost or turned away.", n, prometheus.Labels{"level": l.Name, "reason": reason})
	}

	var count uint64
	cumulative := make(map[float64]uint64, len(bounds))
	for i, n := range l.WaitBuckets {
		if count += uint64(n); i < len(bounds) {
			cumulative[bounds[i]] = count
		}
	}
	waits := describe("queue_wait_seconds", "Time from a message's arrival to its first sending.", labels)
	s <- prometheus.MustNewConstHistogram(waits, count, l.WaitSumSeconds, cumulative)
}

func (s scrape) gauge(name, help string, value int64, labels prometheus.Labels) {
	s <- prometheus.MustNewConstMetric(describe(name, help, labels), prometheus.GaugeValue, float64(value))
}

func (s scrape) counter(name, help string, value int64, labels prometheus.Labels) {
	s <- prometheus.MustNewConstMetric(describe(name, help, labels), prometheus.CounterValue, float64(value))
}

func describe(name, help string, labels prometheus.Labels) *prometheus.Desc {
	return prometheus.NewDesc(metricPrefix+name, help, nil, labels)
}

func oneIf(condition bool) int64 {
	if condition {
		return 1
	}
	return 0
}
