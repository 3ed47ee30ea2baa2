package netpoll

import (
	"net"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
)

// Without Admit, the reader waits for the whole crowd.
func TestAReaderGetsInWhileACrowdIsAdmitted(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	socket, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	defer socket.Close()
	const crowd, sendAt = 2000, 100
	var admitted, sentAt, readAt atomic.Int64
	var all sync.WaitGroup
	all.Go(func() {
		_, _ = socket.Read(make([]byte, 1))
		readAt.Store(admitted.Load())
	})
	start := make(chan struct{})
	for range crowd {
		all.Go(func() {
			<-start
			if Admit(); admitted.Add(1) == sendAt {
				if _, err := socket.WriteTo([]byte{1}, socket.LocalAddr()); err != nil {
					t.Error(err)
					socket.Close()
				}
				sentAt.Store(admitted.Load()) // the others may have run during the call
			}
		})
	}
	runtime.Gosched()
	close(start)
	all.Wait()
	if waited := readAt.Load() - sentAt.Load(); waited > 8*admittedPerPoll {
		t.Errorf("%d were admitted before the reader, want a few", waited)
	}
}

func TestSeriallyRunsOneAtATimeAndHoldsNoAdmission(t *testing.T) {
	var inside, overlaps atomic.Int64
	var all sync.WaitGroup
	for range 100 {
		all.Go(func() {
			Serially(func() {
				overlaps.Add(inside.Add(1) - 1)
				Admit()
				inside.Add(-1)
			})
		})
	}
	if all.Wait(); overlaps.Load() > 0 {
		t.Errorf("%d calls overlapped", overlaps.Load())
	}
}
