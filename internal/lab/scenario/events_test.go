package scenario

import (
	"sync/atomic"
	"testing"
	"time"

	mqtt "github.com/mochi-mqtt/server/v2"
	"github.com/mochi-mqtt/server/v2/packets"
)

type willCounter struct {
	mqtt.HookBase
	wills atomic.Int64
}

func (*willCounter) Provides(event byte) bool { return event == mqtt.OnWillSent }

func (h *willCounter) OnWillSent(*mqtt.Client, packets.Packet) { h.wills.Add(1) }

func TestEventsLeaveTheirMarkOnABroker(t *testing.T) {
	const count = 8
	for kind, happened := range map[EventKind]func(s *mqtt.Server, wills int64) bool{
		FanOut:     func(s *mqtt.Server, _ int64) bool { return atomic.LoadInt64(&s.Info.Subscriptions) == count },
		Overlap:    func(s *mqtt.Server, _ int64) bool { return atomic.LoadInt64(&s.Info.Subscriptions) == count },
		StoredBulk: func(s *mqtt.Server, _ int64) bool { return atomic.LoadInt64(&s.Info.Inflight) == count },
		Offline:    func(s *mqtt.Server, _ int64) bool { return atomic.LoadInt64(&s.Info.Inflight) == count },
		Storm:      func(_ *mqtt.Server, wills int64) bool { return wills > 0 },
	} {
		counter, marks := new(willCounter), 0
		server := stockBroker(t, new(allowHook), counter)
		_, err := Event{Dial: overTCP(t, server), Kind: kind, Count: count, Rounds: 1}.Run(t.Context(), func() {
			if marks++; marks == 1 {
				return
			}
			for end := time.Now().Add(10 * time.Second); !happened(server, counter.wills.Load()); time.Sleep(ms) {
				if time.Now().After(end) {
					t.Errorf("%s did not happen", kind)
					return
				}
			}
		})
		if err != nil || marks != 2 {
			t.Errorf("%s: %d marks, and the error %v", kind, marks, err)
		}
	}
}

func TestAlarmsCountThoseThatNeverArrive(t *testing.T) {
	var seen atomic.Int64
	third := make(chan struct{})
	server := stockBroker(t, new(allowHook), &dropHook{drop: func(p packets.Packet) bool {
		if seen.Add(1) == 3 {
			close(third)
		}
		return p.TopicName == alarmTopic
	}})
	samples, err := Alarms{Dial: overTCP(t, server), Interval: ms, Drain: 10 * ms}.Run(t.Context(), func(begin func()) error {
		begin()
		select {
		case <-third:
		case <-time.After(10 * time.Second):
		}
		return nil
	})
	if err != nil || len(samples) < 3 || samples.Missing() != len(samples) {
		t.Errorf("%d of %d alarms are missing, and the error is %v", samples.Missing(), len(samples), err)
	}
}
