package broker

import (
	"bytes"
	"testing"

	mqtt "github.com/mochi-mqtt/server/v2"
	"github.com/mochi-mqtt/server/v2/packets"
)

// BenchmarkPublishPath times a PUBLISH of 64 bytes from the socket to the topic index, where it matches nothing.
func BenchmarkPublishPath(b *testing.B) {
	const batch = 1000
	idle := newProbe(mqtt.OnPublish)
	idle.publish = func(_ *mqtt.Client, pk packets.Packet) (packets.Packet, error) { return pk, nil }
	publishes := bytes.Repeat(append([]byte("\x30\x46\x00\x03a/b\x00"), make([]byte, 64)...), batch)
	run := func(hooks ...mqtt.Hook) func(*testing.B) {
		return func(b *testing.B) {
			c := newEmbedded(b, Config{}, hooks...).start().connect(as{})
			b.ReportAllocs()
			b.ResetTimer()
			for sent := 0; sent < b.N; sent += batch {
				c.SendBytes(publishes)
			}
			c.Ping()
		}
	}
	b.Run("no hook", run())
	b.Run("OnPublish", run(idle))
}
