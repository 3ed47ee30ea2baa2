package transport

import (
	"math"
	"sync"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/priomq/priomq/internal/transport/link"
)

// unsentLimit makes a write block once the kernel holds this much that it
// cannot send, where it would otherwise take megabytes.
const unsentLimit = 64 << 10

// tcpInfo is replaced by tests, to stand for other kernels.
var tcpInfo = readTCPInfo

// readTCPInfo is unix.GetsockoptTCPInfo without the allocation.
func readTCPInfo(fd uintptr, info *unix.TCPInfo) error {
	size := uint32(unix.SizeofTCPInfo)
	*info = unix.TCPInfo{} // an older kernel fills less of it
	_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, fd, unix.IPPROTO_TCP, unix.TCP_INFO, uintptr(unsafe.Pointer(info)), uintptr(unsafe.Pointer(&size)), 0)
	if errno != 0 {
		return errno
	}
	return nil
}

var tcpInfos = sync.Pool{New: func() any { return new(unix.TCPInfo) }}

// probe reads the kernel's view of a connection.
type probe struct {
	raw syscall.RawConn

	mu        sync.Mutex
	restarted time.Time // when BBR was last considered for a restart
	window    windowWatch
	preamble  int64 // what the kernel counts as acknowledged, and the socket not as written
}

func newProbe(conn syscall.Conn) (*probe, error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	return &probe{raw: raw, restarted: time.Now()}, raw.Control(func(fd uintptr) {
		// Without it the pacer still works, only less tightly on fast paths.
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, unsentLimit)
	})
}

func (p *probe) giveUpAfter(unacknowledged time.Duration) {
	_ = p.raw.Control(func(fd uintptr) {
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(unacknowledged.Milliseconds()))
	})
}

// dialed must come before the first write of a connection that this side opened. The kernel counts
// its SYN as an acknowledged byte, which would have each acknowledgement timed against the next write.
func (p *probe) dialed() {
	_ = p.raw.Control(func(fd uintptr) {
		if info := new(unix.TCPInfo); tcpInfo(fd, info) == nil {
			p.preamble = int64(info.Bytes_acked)
		}
	})
}

// tick is the unit in which the kernel times acknowledgements.
var tick = sync.OnceValue(func() time.Duration {
	var resolution unix.Timespec
	if unix.ClockGetres(unix.CLOCK_MONOTONIC_COARSE, &resolution) != nil {
		return 10 * time.Millisecond
	}
	return time.Duration(resolution.Nano())
})

const (
	probeRTTWindow  = 4 // segments
	bbrRestartEvery = 4 * time.Second
)

// restartBBR spares a paced connection BBR's ProbeRTT phase: every ten seconds it cuts the
// window to four segments for over 200 ms, to drain a queue that the pacer never
// builds, and alarms would wait that out. A restart resets the ten seconds.
func restartBBR(fd uintptr) {
	if name, err := unix.GetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION); err != nil || name != "bbr" {
		return
	}
	// Any process may choose reno, and the system's default.
	if unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, "reno") == nil {
		_ = unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, "bbr")
	}
}

func (p *probe) path(written int64) (link.Path, bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	info := tcpInfos.Get().(*unix.TCPInfo)
	defer tcpInfos.Put(info)
	var err error
	if p.raw.Control(func(fd uintptr) { err = tcpInfo(fd, info) }) != nil ||
		err != nil || info.Min_rtt == 0 { // a kernel before 4.6, or an emulated one
		return link.Path{}, false
	}
	if info.Min_rtt == math.MaxUint32 { // the handshake was sent twice, so it gave no sample
		info.Min_rtt = info.Rtt
	}
	if info.Unacked > probeRTTWindow && info.Notsent_bytes < unsentLimit/4 && time.Since(p.restarted) > bbrRestartEvery {
		p.restarted = time.Now()
		_ = p.raw.Control(restartBBR)
	}
	unsent := int64(info.Notsent_bytes)
	inFlight := max(written+p.preamble-int64(info.Bytes_acked)-unsent, 0)
	if info.Sacked > 0 && info.Sacked < info.Unacked { // what arrived after a lost segment has left the link too
		inFlight -= inFlight * int64(info.Sacked) / int64(info.Unacked)
	}
	return link.Path{
		Unacked:     int(inFlight + unsent),
		Unsent:      int(unsent),
		MSS:         int(info.Snd_mss),
		Retransmits: int(info.Total_retrans),
		InRecovery:  info.Sacked > 0 || info.Lost > 0,
		PeerFull:    p.window.peerFull(info, time.Now()),
		MinRTT:      time.Duration(info.Min_rtt) * time.Microsecond,
		SinceAck:    max(time.Duration(info.Last_ack_recv)*time.Millisecond-tick(), 0),
		AckWithData: info.Last_data_recv <= info.Last_ack_recv,
	}, true
}
