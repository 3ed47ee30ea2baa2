package worker

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strconv"
	"testing"
	"time"

	"github.com/eclipse/paho.golang/packets"
)

// standIn is the broker's end of a worker's connection, driven packet by packet.
type standIn struct {
	t       *testing.T
	conn    net.Conn
	reports map[string]string // the last of each
	lastID  uint16            // of the worker's last request
}

func serve(t *testing.T, w Worker, handle Handler) *standIn {
	t.Helper()
	return start(t, w, func(w Worker) error { return w.Run(t.Context(), handle) })
}

func start(t *testing.T, w Worker, run func(Worker) error) *standIn {
	t.Helper()
	t.Parallel()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	w.URL, w.Group, w.Topic, w.KeepAlive = "mqtt://"+listener.Addr().String(), "g", "jobs", -1
	w.Logger = slog.New(slog.DiscardHandler)
	ended := make(chan error, 1)
	go func() {
		ended <- run(w)
		listener.Close()
	}()
	s := &standIn{t: t, reports: map[string]string{}}
	if s.conn, err = listener.Accept(); err != nil {
		t.Fatal(<-ended)
	}
	_ = s.conn.SetDeadline(time.Now().Add(30 * time.Second))
	t.Cleanup(func() {
		s.conn.Close()
		if err := <-ended; err != nil {
			t.Errorf("Run returned %v", err)
		}
	})
	s.expect(fmt.Sprint("CONNECT ", max(w.Concurrency, 1)))
	s.send(&packets.Connack{Properties: new(packets.Properties)})
	s.expect("SUBSCRIBE $share/g/jobs 1")
	s.send(&packets.Suback{PacketID: s.lastID, Reasons: []byte{1}, Properties: new(packets.Properties)})
	return s
}

func (s *standIn) send(packet packets.Packet) {
	s.t.Helper()
	if _, err := packet.WriteTo(s.conn); err != nil {
		s.t.Fatal(err)
	}
}

// give sends a job, at QoS 0 if its id is 0.
func (s *standIn) give(id uint16, payload, responseTopic string, user ...packets.User) {
	s.t.Helper()
	s.send(&packets.Publish{
		Topic: "jobs", QoS: byte(min(id, 1)), PacketID: id, Payload: []byte(payload),
		Properties: &packets.Properties{ResponseTopic: responseTopic, User: user},
	})
}

func (s *standIn) puback(code byte) {
	s.t.Helper()
	s.send(&packets.Puback{PacketID: s.lastID, ReasonCode: code, Properties: new(packets.Properties)})
}

// expect compares the next packet that is no report.
func (s *standIn) expect(want string) {
	s.t.Helper()
	for got := ""; got != want; {
		packet, err := packets.ReadPacket(s.conn)
		if err != nil {
			s.t.Fatalf("waiting for %s: %v", want, err)
		}
		switch p := packet.Content.(type) {
		case *packets.Connect:
			got = fmt.Sprint("CONNECT ", *p.Properties.ReceiveMaximum)
		case *packets.Subscribe:
			got, s.lastID = fmt.Sprint("SUBSCRIBE ", p.Subscriptions[0].Topic, " ", p.Subscriptions[0].QoS), p.PacketID
		case *packets.Publish:
			if p.QoS == 0 {
				s.reports[p.Topic] = string(p.Payload)
				continue
			}
			got, s.lastID = fmt.Sprintf("%s %q %v", p.Topic, p.Payload, p.Properties.User), p.PacketID
		default:
			got = fmt.Sprint(packet.PacketType(), " ", packet.PacketID())
		}
		if got != want {
			s.t.Fatalf("got %s, want %s", got, want)
		}
	}
}

func (s *standIn) expectFree(want string) {
	s.t.Helper()
	cpu, err := strconv.ParseFloat(s.reports["$priomq/report/cpu"], 64)
	if s.reports["$priomq/report/free"] != want || err != nil || cpu < 0 || cpu > 1 {
		s.t.Errorf("the reports are %v; want %s free, and a cpu of 0 to 1", s.reports, want)
	}
}

func echo(_ context.Context, job Job) ([]byte, error) { return job.Payload, nil }

func TestEachJobIsAcknowledgedAfterItsOwnReply(t *testing.T) {
	begun, gate := make(chan struct{}), make(chan struct{})
	s := serve(t, Worker{Concurrency: 2}, func(ctx context.Context, job Job) ([]byte, error) {
		if string(job.Payload) == "slow" {
			close(begun)
			select {
			case <-gate:
			case <-ctx.Done():
			}
		}
		return job.Payload, nil
	})
	s.expectFree("2")
	s.give(1, "slow", "back")
	<-begun
	s.give(2, "quick", "back")
	s.expect(`back "quick" []`)
	s.expectFree("1")
	s.puback(0)
	s.expect("PUBACK 2")

	close(gate)
	s.expect(`back "slow" []`)
	s.expectFree("2")
	s.give(3, "needs no reply", "")
	s.expect("PUBACK 3")
	s.puback(0)
	s.expect("PUBACK 1")
}

func TestOutputWaitsForRoomAndOtherRefusalsAreAnswered(t *testing.T) {
	s := serve(t, Worker{Out: "next", OutProperties: []Property{{"tier", "cloud"}}}, echo)
	job := []packets.User{{Key: "camera", Value: "7"}}
	for _, key := range []string{"anycast", " Where", "tier", "reserve", "release"} {
		job = append(job, packets.User{Key: key, Value: "x"})
	}
	for code, want := range map[byte]string{
		packets.PubackNoMatchingSubscribers: `no subscriber takes the output on "next"`,
		packets.PubackNotAuthorized:         `the broker refused the message to "next": Not authorized (0x87)`,
	} {
		s.give(1, "frame", "back", job...)
		for _, code := range []byte{packets.PubackQuotaExceeded, code} {
			s.expect(`next "frame" [{camera 7} {tier cloud}]`)
			s.puback(code)
		}
		s.expect(`back "" [{error ` + want + `}]`)
		s.puback(0)
		s.expect("PUBACK 1")
	}
}

func TestForbiddenResponseTopicsGetNothing(t *testing.T) {
	s := serve(t, Worker{}, echo)
	for _, responseTopic := range []string{"$priomq/report/free", "a/#"} {
		s.give(1, "99", responseTopic)
		s.expect("PUBACK 1")
	}
}

func TestPanicIsAFailedAttempt(t *testing.T) {
	s := serve(t, Worker{}, func(_ context.Context, job Job) ([]byte, error) {
		panic(errors.New("try\x00\xff" + strconv.Itoa(job.Attempt)))
	})
	s.give(1, "", "back")
	s.expect("back \"\" [{error panic: try \ufffd3}]")
}

func TestFloodAtQoS0IsBoundedAndBlocksNothing(t *testing.T) {
	done := make(chan string, 3*maxWaiting)
	s := serve(t, Worker{}, func(_ context.Context, job Job) ([]byte, error) {
		done <- string(job.Payload)
		return nil, nil
	})
	s.give(1, "first", "back")
	s.expect(`back "" []`)
	for range 2 * maxWaiting {
		s.give(0, "flood", "")
	}
	s.puback(0)
	s.expect("PUBACK 1")
	s.give(2, "last", "")
	s.expect("PUBACK 2")
	// paho may still hold a few of the flood when the slot gets free.
	if len(done) < maxWaiting+2 || len(done) > maxWaiting+4 {
		t.Errorf("%d jobs ran, want %d to %d", len(done), maxWaiting+2, maxWaiting+4)
	}
}

func TestLostConnectionCancelsTheJob(t *testing.T) {
	begun, cancelled := make(chan struct{}), make(chan struct{})
	s := serve(t, Worker{}, func(ctx context.Context, _ Job) ([]byte, error) {
		close(begun)
		<-ctx.Done()
		close(cancelled)
		return nil, ctx.Err()
	})
	s.give(1, "", "")
	<-begun
	s.conn.Close()
	select {
	case <-cancelled:
	case <-time.After(30 * time.Second):
		t.Fatal("the job goes on")
	}
}

func TestCPULoad(t *testing.T) {
	var meter cpuMeter
	for _, step := range []struct {
		stat  string
		load  float64
		known bool
	}{
		{"", 0, false},
		{"cpu  10 0 10 70 10 0 0 0 5 0\ncpu0 1 1 1 1", 0.2, true},
		{"cpu  60 5 20 90 15 5 3 2 50 0", 0.75, true},
		{"cpu  60 5 20 90 15 5 3 2 50 0", 0.75, true},
		{"cpu  many", 0.75, true},
	} {
		if load, known := meter.update(step.stat); load != step.load || known != step.known {
			t.Errorf("after %q the load is %v, %v; want %v, %v", step.stat, load, known, step.load, step.known)
		}
	}
}
