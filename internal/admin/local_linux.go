package admin

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// The local way to a backup is an abstract socket, which leaves nothing on disk and works when that
// is full. Such a socket has no permissions, so the caller proves that it may read the store's file
// by sending a descriptor of it.

// localAddress goes by the folder, which is the same under any path and after a repair.
func localAddress(file string) (string, error) {
	var folder unix.Stat_t
	err := unix.Stat(filepath.Dir(file), &folder)
	return fmt.Sprintf("@priomq/backup/%d/%d", folder.Dev, folder.Ino), err
}

func listenLocally(file string) (net.Listener, error) {
	address, err := localAddress(file)
	if err != nil {
		return nil, err
	}
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: address})
	if err != nil {
		return nil, err
	}
	return localListener{listener, file}, nil
}

type localListener struct {
	*net.UnixListener
	file string
}

func (l localListener) Accept() (net.Conn, error) {
	conn, err := l.AcceptUnix()
	if err != nil {
		return nil, err
	}
	return &localConn{Conn: conn, file: l.file}, nil
}

// localConn yields no request until its peer has given the proof.
type localConn struct {
	net.Conn
	file    string
	checked bool
	proven  bool
}

func (c *localConn) Read(b []byte) (int, error) {
	if !c.checked {
		c.checked, c.proven = true, c.takeProof()
	}
	if !c.proven {
		return 0, &net.OpError{Op: "read", Net: "unix", Err: os.ErrPermission}
	}
	return c.Conn.Read(b)
}

func (c *localConn) takeProof() (proven bool) {
	control := make([]byte, unix.CmsgSpace(4))
	_, size, _, _, err := c.Conn.(*net.UnixConn).ReadMsgUnix(make([]byte, 1), control)
	if err != nil {
		return false
	}
	messages, _ := unix.ParseSocketControlMessage(control[:size])
	for _, message := range messages {
		descriptors, _ := unix.ParseUnixRights(&message)
		for _, fd := range descriptors {
			proven = proven || reads(fd, c.file)
			_ = unix.Close(fd)
		}
	}
	return proven
}

// reads tries a read, because a descriptor opened with O_PATH takes no permission.
func reads(fd int, file string) bool {
	var offered, wanted unix.Stat_t
	if unix.Fstat(fd, &offered) != nil || unix.Stat(file, &wanted) != nil || offered.Dev != wanted.Dev || offered.Ino != wanted.Ino {
		return false
	}
	n, _ := unix.Pread(fd, make([]byte, 1), 0)
	return n == 1
}

func dialLocally(ctx context.Context, file string) (net.Conn, error) {
	proof, err := os.Open(file) //nolint:gosec // The operator names the folder.
	if err != nil {
		return nil, err
	}
	defer proof.Close()
	address, err := localAddress(file)
	if err != nil {
		return nil, err
	}
	conn, err := new(net.Dialer).DialContext(ctx, "unix", address)
	for range 30 { // a broker that is starting locks the store before it listens
		if errors.Is(err, unix.ECONNREFUSED) {
			time.Sleep(100 * time.Millisecond)
			conn, err = new(net.Dialer).DialContext(ctx, "unix", address)
		}
	}
	if err != nil {
		return nil, errors.New("it is still starting, or is in a container that this command is not in")
	}
	if err = checkPeer(conn.(*net.UnixConn), proof); err == nil {
		_, _, err = conn.(*net.UnixConn).WriteMsgUnix([]byte{0}, unix.UnixRights(int(proof.Fd())), nil)
	}
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return conn, nil
}

// checkPeer keeps the descriptor from another user who has taken the socket's name.
func checkPeer(conn *net.UnixConn, file *os.File) error {
	info, err := file.Stat()
	if err != nil {
		return err
	}
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	var peer *unix.Ucred
	var refusal error
	err = raw.Control(func(fd uintptr) { peer, refusal = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) })
	if err = errors.Join(err, refusal); err != nil {
		return err
	}
	if peer.Uid != 0 && peer.Uid != info.Sys().(*syscall.Stat_t).Uid && int(peer.Uid) != os.Geteuid() {
		return fmt.Errorf("its socket belongs to user %d, who does not own the store", peer.Uid)
	}
	return nil
}
