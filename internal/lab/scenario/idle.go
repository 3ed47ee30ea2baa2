package scenario

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/priomq/priomq/internal/cli/bench"
)

// Idle holds clients that each subscribe to a topic of their own, and then say nothing.
type Idle struct {
	Dial    bench.Dialer
	Count   int
	Publish bool // each sends one small message, which nobody takes, before it falls silent
}

// Run calls meanwhile once all have subscribed. It fails if one of them gets no answer afterwards.
func (i Idle) Run(ctx context.Context, meanwhile func() error) error {
	if i.Count < 1 {
		return errors.New("there must be at least one idle client")
	}
	return bench.Setup{}.WithFleet(ctx, func(f *bench.Fleet) error {
		clients := make([]*bench.Client, i.Count)
		for n := range clients {
			c, err := f.Subscriber(i.Dial, "", numberedTopic(f.Topic, n), 1)
			if err != nil {
				return fmt.Errorf("client %d of %d: %w", n+1, i.Count, err)
			}
			c.ShrinkBuffer()
			clients[n] = c
		}
		if i.Publish {
			if err := publishOnce(f, clients); err != nil {
				return err
			}
		}
		if err := meanwhile(); err != nil {
			return err
		}
		for n, c := range clients {
			if err := f.Grant(c, 1, numberedTopic(f.Topic, n)); err != nil {
				return fmt.Errorf("client %d of %d, after idling: %w", n+1, i.Count, err)
			}
		}
		return nil
	})
}

func publishOnce(f *bench.Fleet, clients []*bench.Client) error {
	const publishAtQoS0 = 0x30
	topic := f.Topic + "/unheard"
	body := append(binary.BigEndian.AppendUint16(nil, uint16(len(topic))), topic...)
	body = append(body, make([]byte, 1+smallPayload)...) // no properties, and the payload
	packet := append(binary.AppendUvarint([]byte{publishAtQoS0}, uint64(len(body))), body...)
	for n, c := range clients {
		if err := c.Write(packet); err != nil {
			return fmt.Errorf("client %d of %d, publishing: %w", n+1, len(clients), err)
		}
	}
	return nil
}
