package scenario

import (
	"errors"
	"testing"
	"time"

	"github.com/mochi-mqtt/server/v2/packets"

	"github.com/priomq/priomq/internal/cli/bench"
)

func TestSaturationShowsDroppedUrgentMessages(t *testing.T) {
	t.Parallel()
	urgent := func(packet packets.Packet) bool { return len(packet.Payload) == bench.UrgentSize }
	dial := overTCP(t, stockBroker(t, new(allowHook), &dropHook{drop: urgent}))
	got, err := Saturation{Dial: dial, Publishers: 2, ClosedLoop: true, Duration: 300 * time.Millisecond}.Run(t.Context())
	check(t, err)
	if len(got.Urgent) == 0 || got.Urgent.Missing() != len(got.Urgent) {
		t.Errorf("%d of %d urgent messages are missing, want all", got.Urgent.Missing(), len(got.Urgent))
	}
}

func TestBystandersMatchNothing(t *testing.T) {
	t.Parallel()
	for _, wildcard := range []bool{false, true} {
		server := stockBroker(t, new(allowHook))
		b := Bystanders{Dial: overTCP(t, server), Unrelated: 1200, Wildcard: wildcard}
		check(t, bench.Setup{}.WithFleet(t.Context(), func(f *bench.Fleet) error {
			if err := b.gather(f); err != nil {
				return err
			}
			for topic, want := range map[string]int{numberedTopic(f.Topic, 1100): 0, f.Topic + "/other1100": 1} {
				if got := len(server.Topics.Subscribers(topic).Subscriptions); got != want {
					t.Errorf("wildcard %t: %s has %d subscribers, want %d", wildcard, topic, got, want)
				}
			}
			return nil
		}))
	}
}

func TestIdleFailsIfTheBrokerDropsAClient(t *testing.T) {
	t.Parallel()
	server := stockBroker(t, new(allowHook))
	idle := Idle{Dial: overTCP(t, server), Count: 5, Publish: true}
	check(t, idle.Run(t.Context(), func() error { return nil }))
	err := idle.Run(t.Context(), func() error {
		for _, client := range server.Clients.GetAll() {
			client.Stop(errors.New("dropped"))
		}
		return nil
	})
	if err == nil {
		t.Error("the run passed without its clients")
	}
}
