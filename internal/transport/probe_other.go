//go:build !linux

package transport

import (
	"syscall"
	"time"

	"github.com/priomq/priomq/internal/transport/link"
)

// probe tells nothing on these systems.
type probe struct{}

func newProbe(syscall.Conn) (*probe, error) { return &probe{}, nil }

func (*probe) path(int64) (link.Path, bool) { return link.Path{}, false }

func (*probe) giveUpAfter(time.Duration) {}

func (*probe) dialed() {}
