package transport

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"strconv"
	"testing"
	"time"
)

// echoes serves connections that echo one byte in each run of their handler.
type echoes struct {
	*Listener
	t        *testing.T
	accepted chan *Conn
	ended    chan error
}

func serveEchoes(t *testing.T, most int) *echoes {
	l, err := Listen(Options{Address: "127.0.0.1:0", Sockets: &Quota{Limit: int64(most)}})
	if err != nil {
		t.Fatal(err)
	}
	l.SetGuard(Guard{})
	e, served := &echoes{l, t, make(chan *Conn, most), make(chan error, most)}, make(chan struct{})
	go func() {
		defer close(served)
		l.Serve(t.Context(), func(_ context.Context, c *Conn) {
			c.Continue(func() { e.echo(c) })
			e.accepted <- c
		})
	}()
	t.Cleanup(func() { <-served })
	return e
}

func (e *echoes) echo(c *Conn) {
	if _, err := io.CopyN(c.socket, c, 1); err != nil {
		e.ended <- err
		return
	}
	c.Continue(func() { e.echo(c) })
}

func (e *echoes) dial() (net.Conn, *Conn) {
	client, err := net.Dial("tcp", "127.0.0.1:"+strconv.Itoa(e.Port()))
	if err != nil {
		e.t.Fatal(err)
	}
	e.t.Cleanup(func() { _ = client.Close() })
	_ = client.SetDeadline(time.Now().Add(patience))
	return client, <-e.accepted
}

func (e *echoes) awaitParked(want int) {
	e.t.Helper()
	for deadline := time.Now().Add(patience); ; time.Sleep(time.Millisecond) {
		e.parking.mu.Lock()
		parked := len(e.parking.parked)
		e.parking.mu.Unlock()
		if parked == want {
			return
		}
		if time.Now().After(deadline) {
			e.t.Fatalf("%d connections are parked, want %d", parked, want)
		}
	}
}

func TestACrowdOfParkedConnectionsResumesForEachInput(t *testing.T) {
	clients := make([]net.Conn, 5*resumeBatch)
	e := serveEchoes(t, len(clients))
	for i := range clients {
		clients[i], _ = e.dial()
	}
	for range 3 {
		e.awaitParked(len(clients))
		for _, client := range clients {
			_, _ = client.Write([]byte("ab")) // the second byte is there before the connection is parked again
		}
		for _, client := range clients {
			got := make([]byte, 2)
			if _, err := io.ReadFull(client, got); err != nil || string(got) != "ab" {
				t.Fatalf("got %q and %v", got, err)
			}
		}
	}
}

func TestAParkedConnectionEnds(t *testing.T) {
	for name, c := range map[string]struct {
		end  func(client net.Conn, server *Conn)
		want error
	}{
		"closed by its peer": {func(client net.Conn, _ *Conn) { _ = client.Close() }, io.EOF},
		"interrupted":        {func(_ net.Conn, server *Conn) { server.Interrupt() }, os.ErrDeadlineExceeded},
		"drained":            {func(_ net.Conn, server *Conn) { server.Drain() }, os.ErrDeadlineExceeded},
	} {
		t.Run(name, func(t *testing.T) {
			const rounds = 50
			e := serveEchoes(t, rounds)
			for round := range rounds {
				client, server := e.dial()
				if round%2 == 0 { // or else the end races with the parking
					e.awaitParked(1)
				}
				c.end(client, server)
				select {
				case err := <-e.ended:
					if !errors.Is(err, c.want) {
						t.Fatalf("got %v, want %v", err, c.want)
					}
				case <-time.After(patience):
					t.Fatal("the handler did not run")
				}
			}
		})
	}
}
