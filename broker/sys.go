package broker

import (
	"context"
	"strconv"
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/stats"
)

const sysInterval = 2 * time.Second

// Sys configures the topics under $SYS.
type Sys struct {
	// ClientEvents publishes a message under $SYS/broker/events/ when a client connects or disconnects.
	ClientEvents bool `yaml:"client_events"`
}

// publishClientEvents has a publisher of its own, as the router's would lock the session table.
func (b *Broker) publishClientEvents(ctx context.Context) {
	if b.presence == nil {
		return
	}
	p := b.router.NewPublisher()
	b.presence.Run(ctx, func(m *message.Message) int {
		p.Announce(m)
		return p.Offered
	}, p.Wakes.Flush)
}

// sysTopics keeps the retained messages under $SYS/broker, which have
// Mosquitto's names so that its users' monitors keep working.
type sysTopics struct {
	broker  *Broker
	started time.Time
	last    map[string]string
}

func (s *sysTopics) run(ctx context.Context) {
	ticker := time.NewTicker(sysInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			s.publish()
		case <-ctx.Done():
			return
		}
	}
}

// publish sends the values that have changed.
func (s *sysTopics) publish() {
	values, now := s.values(), time.Now()
	for name, value := range values {
		if value != s.last[name] {
			s.broker.router.Announce(&message.Message{
				Topic: "$SYS/broker/" + name, Payload: []byte(value), Retain: true, Latest: true,
				Level: s.broker.defaultLevel, Received: now,
			})
		}
	}
	s.last = values
}

func (s *sysTopics) values() map[string]string {
	ledger, census := s.broker.ledger, s.broker.inventory().Census()
	var received, sent int64
	for i := range ledger.Levels {
		received += ledger.Levels[i].Received.Load()
		sent += ledger.Levels[i].Sent.Load()
	}
	held := s.broker.pool.Used()
	if s.broker.store != nil {
		held += s.broker.store.Size() // what waits for an absent client is on disk alone
	}
	if s.broker.replica != nil {
		held += s.broker.replica.StoredBytes()
	}
	values := map[string]string{
		"version": "priomq version " + stats.Version(),
		"uptime":  strconv.Itoa(int(time.Since(s.started).Seconds())) + " seconds",
	}
	for name, n := range map[string]int64{
		"clients/connected":         int64(census.Online),
		"clients/active":            int64(census.Online),
		"clients/disconnected":      int64(census.Offline),
		"clients/inactive":          int64(census.Offline),
		"clients/total":             int64(census.Online + census.Offline),
		"clients/maximum":           int64(census.MostOnline),
		"subscriptions/count":       int64(census.Subscriptions),
		"retained messages/count":   int64(census.Retained),
		"messages/received":         ledger.PacketsReceived.Load(),
		"messages/sent":             ledger.RepliesSent.Load() + sent,
		"publish/messages/received": received,
		"publish/messages/sent":     sent,
		"publish/messages/dropped":  ledger.Dropped(),
		"bytes/received":            ledger.BytesReceived.Load(),
		"bytes/sent":                ledger.BytesSent.Load(),
		"store/messages/bytes":      held,
	} {
		values[name] = strconv.FormatInt(n, 10)
	}
	return values
}
