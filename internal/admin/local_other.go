//go:build !linux

package admin

import (
	"context"
	"errors"
	"net"
)

func listenLocally(string) (net.Listener, error) { return nil, errors.ErrUnsupported }

func dialLocally(context.Context, string) (net.Conn, error) {
	return nil, errors.New("on this system only its admin server gives a backup")
}
