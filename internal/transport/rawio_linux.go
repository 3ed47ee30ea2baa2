package transport

import (
	"io"
	"net"
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// rawIO reads and writes a socket of the kernel's. Its calls never block, so the runtime is not told of
// them: it would take a write of some microseconds for a blocked thread, and start another.
type rawIO struct {
	conn syscall.RawConn
	// The functions that conn calls are made once, and take their arguments from here.
	reading, writing rawCall
	into             []byte
	beforeWait       func()
	from             *vector
}

type rawCall struct {
	try   func(fd uintptr) (done bool)
	bytes int
	errno syscall.Errno
}

// mostParts is the kernel's IOV_MAX.
const mostParts = 1024

type ioVector = syscall.Iovec

// newRawIO returns nil for any other kind of connection.
func newRawIO(conn net.Conn) *rawIO {
	_, isTCP := conn.(*net.TCPConn)
	if _, isUnix := conn.(*net.UnixConn); !isTCP && !isUnix {
		return nil
	}
	raw, err := conn.(syscall.Conn).SyscallConn()
	if err != nil {
		return nil
	}
	r := &rawIO{conn: raw}
	r.reading.try, r.writing.try = r.tryRead, r.tryWrite
	return r
}

// read calls beforeWait, unless that is nil, if nothing has arrived yet.
func (r *rawIO) read(into []byte, beforeWait func()) (int, error) {
	if len(into) == 0 {
		return 0, nil
	}
	r.into, r.beforeWait = into, beforeWait
	err := r.conn.Read(r.reading.try)
	switch r.into, r.beforeWait = nil, nil; {
	case err != nil:
		return 0, err
	case r.reading.errno != 0:
		return 0, os.NewSyscallError("read", r.reading.errno)
	case r.reading.bytes == 0:
		return 0, io.EOF
	}
	return r.reading.bytes, nil
}

func (r *rawIO) tryRead(fd uintptr) (done bool) {
	n, _, errno := syscall.RawSyscall(syscall.SYS_READ, fd, uintptr(unsafe.Pointer(unsafe.SliceData(r.into))), uintptr(len(r.into)))
	if errno == syscall.EAGAIN && r.beforeWait != nil {
		r.beforeWait()
		r.beforeWait = nil
	}
	r.reading.bytes, r.reading.errno = int(n), errno
	return errno != syscall.EAGAIN
}

// peerClosed tells whether the peer's FIN or reset has arrived.
func (r *rawIO) peerClosed() (closed bool) {
	_ = r.conn.Control(func(fd uintptr) {
		ready, _ := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLRDHUP}}, 0)
		closed = ready > 0
	})
	return closed
}

// write sends all that is unwritten. One goroutine calls it at a time.
func (r *rawIO) write(v *vector) (written int64, err error) {
	r.from, r.writing.bytes, r.writing.errno = v, 0, 0
	err = r.conn.Write(r.writing.try)
	if r.from = nil; err == nil && r.writing.errno != 0 {
		err = os.NewSyscallError("writev", r.writing.errno)
	}
	return int64(r.writing.bytes), err
}

func (r *rawIO) tryWrite(fd uintptr) (done bool) {
	for v := r.from; len(v.unwritten) > 0; {
		for _, part := range v.unwritten[:min(len(v.unwritten), mostParts)] {
			v.raw = append(v.raw, ioVector{Base: unsafe.SliceData(part)})
			v.raw[len(v.raw)-1].SetLen(len(part))
		}
		n, _, errno := syscall.RawSyscall(syscall.SYS_WRITEV, fd, uintptr(unsafe.Pointer(unsafe.SliceData(v.raw))), uintptr(len(v.raw)))
		clear(v.raw)
		if v.raw = v.raw[:0]; errno == syscall.EAGAIN {
			return false
		} else if r.writing.errno = errno; errno != 0 {
			break
		}
		r.writing.bytes += int(n)
		v.skip(int(n))
	}
	return true
}
