package mesh

import (
	"bytes"
	"encoding/binary"
	"testing"
	"time"

	"github.com/rs/zerolog"
)

// A node that was frozen may have missed the end of its link, and would wait on it until it has been silent for too long.
func TestFrameOfAnEndedLinkIsAnsweredWithItsClose(t *testing.T) {
	m, err := startMesh("b", Network{Listen: "127.0.0.1:0"}, 1, zerolog.Nop())
	if err != nil {
		t.Fatal(err)
	}
	defer m.close()
	if err := m.connect([]string{m.channels[0].account.Name}); err != nil {
		t.Fatal(err)
	}
	p, other := &Peer{node: &Node{mesh: m}, instance: "a"}, m.channels[len(m.channels)-1].conn
	answers, err := other.SubscribeSync(p.subject())
	if err != nil {
		t.Fatal(err)
	}
	if err := other.Flush(); err != nil {
		t.Fatal(err)
	}

	const epoch = 42
	probe := make([]byte, frameHeader)
	binary.BigEndian.PutUint64(probe, epoch)
	p.arrive(0, probe[:3]) // too short to name a link
	p.arrive(0, probe)
	answer, err := answers.NextMsg(time.Minute)
	if err != nil {
		t.Fatal(err)
	}
	if want := binary.BigEndian.AppendUint64([]byte{greetClose, 0}, epoch); !bytes.Equal(answer.Data, want) {
		t.Errorf("the answer is %x, want %x", answer.Data, want)
	}
}
