package transport

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"strconv"
	"syscall"
	"time"
)

// bind returns the sockets of a listener. The first is that of Options.Address.
func bind(options Options) ([]net.Listener, error) {
	if options.Network == "unix" {
		socket, err := bindUnix(options.Address, options.SocketMode)
		return []net.Listener{socket}, err
	}
	// MQTT has its own keep-alive; TCP's is slow here, to spare metered links.
	config := net.ListenConfig{KeepAliveConfig: net.KeepAliveConfig{Enable: true, Idle: time.Hour, Interval: time.Minute}}
	config.SetMultipathTCP(false) // the pacer reads one TCP flow
	first, err := config.Listen(context.Background(), cmp.Or(options.Network, "tcp"), options.Address)
	if err != nil {
		return nil, err
	}
	bound := first.Addr().(*net.TCPAddr)
	if !options.AlsoIPv6Loopback || bound.IP.To4() == nil {
		return []net.Listener{first}, nil
	}
	second, err := config.Listen(context.Background(), "tcp6", net.JoinHostPort("::1", strconv.Itoa(bound.Port)))
	switch {
	case err == nil:
		return []net.Listener{first, second}, nil
	case errors.Is(err, syscall.EADDRINUSE):
		options.Log.Warn().Int("port", bound.Port).Msg("another program has this port on ::1, so clients of localhost may reach that one; stop it, or connect to 127.0.0.1")
	default:
		options.Log.Debug().Err(err).Msg("listening without IPv6")
	}
	return []net.Listener{first}, nil
}

// bindUnix makes the socket's file, which closing the socket removes.
func bindUnix(path string, mode fs.FileMode) (net.Listener, error) {
	if longest := len(syscall.RawSockaddrUnix{}.Path) - 1; len(path) > longest {
		return nil, fmt.Errorf("the path is longer than the system's limit of %d bytes", longest)
	}
	if err := removeStaleSocket(path); err != nil {
		return nil, err
	}
	if mode == 0 {
		return new(net.ListenConfig).Listen(context.Background(), "unix", path)
	}
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		return raw.Control(func(fd uintptr) { presetSocketMode(fd, mode) })
	}}
	socket, err := config.Listen(context.Background(), "unix", path)
	if err != nil {
		return nil, err
	}
	if err := os.Chmod(path, mode); err != nil {
		return nil, errors.Join(err, socket.Close())
	}
	return socket, nil
}

// removeStaleSocket removes a socket on which nothing listens, as a killed broker leaves it.
func removeStaleSocket(path string) error {
	info, err := os.Lstat(path)
	if err != nil {
		return nil //nolint:nilerr // Binding reports whatever matters of it.
	}
	if info.Mode()&fs.ModeSocket == 0 {
		return errors.New("a file that is not a socket is in the way")
	}
	conn, err := (&net.Dialer{Timeout: time.Second}).DialContext(context.Background(), "unix", path)
	switch {
	case err == nil:
		_ = conn.Close()
		return errors.New("another program listens on it")
	case isRefused(err):
		return os.Remove(path)
	default:
		return fmt.Errorf("a socket that may be in use is in the way (%s)", err.Error())
	}
}

func isRefused(err error) bool {
	const onWindows = syscall.Errno(10061) // WSAECONNREFUSED
	return errors.Is(err, syscall.ECONNREFUSED) || errors.Is(err, onWindows)
}
