package broker

import (
	"context"
	"io"
	"net"
)

// newScratch makes the small broker on which the dashboard's "Try it" runs, with the default levels.
func newScratch(socket net.Listener) (run func(context.Context) error, err error) {
	b, err := New(Config{
		Listeners: []Listener{{URL: "ws://127.0.0.1:0/", Socket: socket}},
		Auth:      Auth{Anonymous: new(true)},
		Limits: Limits{
			MaxPacket: 256 << 10, QueueMemory: 16 << 20, PacketMemory: 4 << 20, SessionMemory: 4 << 20, Retained: 1 << 20,
			Connections: 40, OfflineSessions: 1,
		},
		Storage: Storage{Path: none}, Admin: Admin{Address: none}, Log: Log{Output: io.Discard},
	})
	if err != nil {
		return nil, err
	}
	return b.Run, nil
}
