package transport

import (
	"context"
	"io"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/sys/unix"

	"github.com/priomq/priomq/internal/transport/link"
)

func (p *pair) hasSmallSendBuffer() bool {
	var size int
	_ = p.socket.probe.raw.Control(func(fd uintptr) { size, _ = unix.GetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_SNDBUF) })
	return size <= 2*smallSendBuffer // Linux doubles it, for its own bookkeeping
}

func TestASilentKernelGetsASmallSendBufferUntilAnotherSignalPaces(t *testing.T) {
	if connect(t, Options{Pacing: true}).hasSmallSendBuffer() {
		t.Error("the send buffer is small, though the kernel tells")
	}
	defer func() { tcpInfo = readTCPInfo }()
	for _, failure := range []error{nil, unix.ENOPROTOOPT} {
		tcpInfo = func(_ uintptr, info *unix.TCPInfo) error {
			*info = unix.TCPInfo{Rtt: 100}
			return failure
		}
		noKernelSignal = sync.Once{}
		var log strings.Builder
		plain := connect(t, Options{Pacing: true, Log: zerolog.New(&log)})
		pinged := connect(t, Options{Pacing: true, WebSocket: true, Log: zerolog.New(&log)})
		if _, told := plain.Path(); told || !plain.hasSmallSendBuffer() || !pinged.hasSmallSendBuffer() {
			t.Errorf("Path tells: %v; small buffers: %v and %v", told, plain.hasSmallSendBuffer(), pinged.hasSmallSendBuffer())
		}
		if strings.Count(log.String(), "pacing: receipts") != 1 {
			t.Errorf("want one line with the fix, got %q", log.String())
		}
		plain.UseReceipts()
		pinged.expectSent("\x89\x02\x00\x01", link.Frame{Ping: 1})
		pinged.receive(pong("\x00\x01"))
		if plain.hasSmallSendBuffer() || pinged.hasSmallSendBuffer() || connect(t, Options{Pacing: true, Receipts: true}).hasSmallSendBuffer() {
			t.Error("a send buffer stays small, though receipts or pings pace")
		}
	}
}

func TestAPeerIsFullWhileItDoesNotRead(t *testing.T) {
	p := connect(t, Options{Pacing: true})
	await := func(full bool) {
		t.Helper()
		for deadline := time.Now().Add(patience); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
			if path, _ := p.Path(); path.PeerFull == full {
				return
			}
		}
		t.Fatalf("PeerFull never became %v", full)
	}
	p.expectSent("a", link.Frame{Head: []byte("a")})
	if path, told := p.Path(); !told || path.PeerFull {
		t.Fatalf("got %+v and %v from a peer that reads", path, told)
	}
	go func() { _, _ = p.Send([]link.Frame{{Head: make([]byte, 8<<20)}}, 1000) }()
	await(true)
	go func() { _, _ = io.Copy(io.Discard, p.client) }()
	await(false)
}

func TestAFullPeerIsToldFromALongPath(t *testing.T) {
	const second, window = 1_000_000, 64 << 10
	for name, c := range map[string]struct {
		info unix.TCPInfo
		full bool
	}{
		"a window each round trip": {unix.TCPInfo{Rwnd_limited: second, Rtt: second / 10, Bytes_acked: 10 * window, Snd_wnd: window, Unacked: 40}, false},
		"a slow link":              {unix.TCPInfo{Rtt: second, Notsent_bytes: 9000, Snd_wnd: window, Unacked: 10}, false},
		"closed now":               {unix.TCPInfo{Rwnd_limited: 1000, Rtt: second / 10, Notsent_bytes: 9000}, true},
		"closed since the last":    {unix.TCPInfo{Rwnd_limited: second, Rtt: 100, Bytes_acked: 3 * window, Snd_wnd: window}, true},
		"before Linux 4.10":        {unix.TCPInfo{Rtt: 100, Notsent_bytes: 9000}, false},
	} {
		c.info.Snd_mss = 1448
		if got := new(windowWatch).peerFull(&c.info, time.Now()); got != c.full {
			t.Errorf("%s: got %v", name, got)
		}
	}
}

func TestADialedConnectionDoesNotTakeItsSYNForData(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	c, err := Outbound{Open: func(ctx context.Context, dial func(context.Context, string, string) (net.Conn, error)) (net.Conn, error) {
		return dial(ctx, "tcp", listener.Addr().String())
	}}.Dial(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	defer c.Close()
	if path, told := c.socket.probe.path(1000); !told || path.Unacked != 1000 {
		t.Errorf("got %d of 1000 bytes unacknowledged, and %v", path.Unacked, told)
	}
}
