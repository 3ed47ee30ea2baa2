package broker

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"runtime/pprof"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/priomq/priomq/internal/lab/mqtttest"
	"github.com/priomq/priomq/internal/mqtt/wire"
)

const (
	churners   = 8
	churnIDs   = 5 // fewer, so that they take each other's sessions
	churnTurns = 40
)

func TestChurnLeavesNothingBehind(t *testing.T) {
	for name, storage := range map[string]string{"in memory": none, "on disk": t.TempDir()} {
		t.Run(name, func(t *testing.T) {
			b := runInProcess(t, Config{Storage: Storage{Path: storage}})
			var workers sync.WaitGroup
			for seed := range uint64(churners) {
				workers.Go(func() {
					t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
						random := rand.New(rand.NewPCG(seed, 0))
						for range churnTurns {
							visit(t, b.URLs()[random.IntN(2)], random)
						}
					})
				})
			}
			workers.Wait()
			if b.ledger.Levels[0].Sent.Load() == 0 {
				t.Error("the churn delivered no message")
			}

			// A connection that is still being read could make a session after the last clean start.
			for _, url := range b.URLs() {
				mqtttest.Connect(t, url, mqtttest.Options{}).Disconnect() // all before it have been accepted
			}
			awaitNone(t, "connections", func() string { return goroutinesIn("transport.(*Listener).accept.func") })
			for id := range churnIDs {
				mqtttest.Connect(t, b.URLs()[0], mqtttest.Options{ID: fmt.Sprint(id)}).Disconnect()
			}
			census := b.router.Census()
			if sessions, queued := census.Online+census.Offline, b.pool.Used(); sessions != 0 || census.Subscriptions != 0 || queued != 0 {
				t.Errorf("%d sessions, %d subscriptions and %d queued bytes are left", sessions, census.Subscriptions, queued)
			}
			awaitNone(t, "goroutines of clients", func() string {
				return goroutinesIn("priomq/hooks", "priomq/control", "mochi-mqtt", "transport.(*Listener).accept.func", "transport.(*webSocket)")
			})
			b.stop()
			awaitNone(t, "goroutines of the broker", func() string { return goroutinesIn("priomq/internal", "broker.(*") })
		})
	}
}

// visit is one short life of a client. Another may take its session at any
// moment, so it expects nothing of its reads and writes.
func visit(t *testing.T, url string, random *rand.Rand) {
	pick := func(choices ...string) string { return choices[random.IntN(len(choices))] }
	var socket net.Conn
	conn := mqtttest.Dial(t, func(ctx context.Context, address string) (_ net.Conn, err error) {
		socket, err = new(net.Dialer).DialContext(ctx, "tcp", address)
		return socket, err
	}, url)
	_ = conn.SetDeadline(time.Now().Add(mqtttest.Patience))

	flags := pick("\x0c", "\x0c", "\x0e") // a will at QoS 1, and sometimes Clean Start
	expiry, willDelay := pick("", "\x11\x00\x00\x0e\x10"), pick("", "\x18\x00\x00\x0e\x10")
	script := packet(0x10, text("MQTT"), "\x05", flags, "\x00\x3c", withLength(expiry, pick("", "\x21\x00\x01")),
		text(fmt.Sprint(random.IntN(churnIDs))), withLength(willDelay), text("churn/will"), text("gone"))
	script += packet(0x82, "\x00\x01\x00", text(pick("churn/#", "+/+", "$share/group/churn/#")), pick("\x00", "\x01", "\x02"))
	for id := range byte(random.IntN(8)) {
		first, name := 0x32+byte(random.IntN(4)), pick("churn/a", "churn/b/priority/high", "latest/a") // QoS 1 or 2, retained or not
		script += packet(first, text(name), string([]byte{0, id + 1, 0}), strings.Repeat("x", random.IntN(20_000)))
	}
	script += pick("", packet(0xa2, "\x00\x09\x00", text("churn/#")), "\xe0\x00", "\x00\x00", "\x30\x7fhalf a packet")
	_, _ = conn.Write([]byte(script))

	if random.IntN(4) > 0 {
		awaitSuback(conn)
	}
	if random.IntN(2) == 0 {
		_ = socket.(*net.TCPConn).SetLinger(0) // a reset
	}
	if random.IntN(3) > 0 { // else it stays until it is taken over, or its test ends
		socket.Close()
	}
}

func awaitSuback(conn net.Conn) {
	var unread []byte
	for buffer := make([]byte, 4096); ; {
		_, size, _ := wire.Measure(unread)
		if size > 0 && unread[0]>>4 == wire.Suback {
			return
		}
		if size > 0 && size <= len(unread) {
			unread = unread[size:]
			continue
		}
		n, err := conn.Read(buffer)
		if err != nil {
			return
		}
		unread = append(unread, buffer[:n]...)
	}
}

// goroutinesIn returns the stacks that have a function with one of these in its name.
func goroutinesIn(names ...string) (found string) {
	var dump strings.Builder
	_ = pprof.Lookup("goroutine").WriteTo(&dump, 1)
	for stack := range strings.SplitSeq(dump.String(), "\n\n") {
		for _, name := range names {
			if strings.Contains(stack, name) {
				found += stack + "\n\n"
				break
			}
		}
	}
	return found
}

func awaitNone(t *testing.T, what string, left func() string) {
	t.Helper()
	for deadline := time.Now().Add(mqtttest.Patience); left() != ""; time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("%s are left:\n%s", what, left())
		}
	}
}
