package logs

import (
	"bytes"
	"io"
	"sync"
	"time"

	"github.com/rs/zerolog"
)

// A start that is slower, or has more to say, shows its lines as they come.
const (
	longestHold = 3 * time.Second
	mostHeld    = 256
)

// Startup holds back a log's first lines, so that the line which says where to connect can precede them.
type Startup struct {
	direct zerolog.Logger
	out    io.Writer
	timer  *time.Timer

	mu       sync.Mutex
	held     [][]byte
	released bool
}

// NewHeld is New for a logger whose lines wait for Release.
func NewHeld(level, format string, out io.Writer) (zerolog.Logger, *Startup) {
	s := &Startup{out: formatted(format, out)}
	s.direct = newLogger(level, s.out)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.timer = time.AfterFunc(longestHold, s.Release)
	return newLogger(level, s), s
}

// First returns a logger whose lines are not held.
func (s *Startup) First() *zerolog.Logger { return &s.direct }

// Release writes the held lines, and ends the holding. It may be called again.
func (s *Startup) Release() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.timer.Stop()
	for _, line := range s.held {
		_, _ = s.out.Write(line) // there is nowhere to report it
	}
	s.held, s.released = nil, true
}

func (s *Startup) Write(line []byte) (int, error) {
	s.mu.Lock()
	if s.released {
		s.mu.Unlock()
		return s.out.Write(line)
	}
	s.held = append(s.held, bytes.Clone(line))
	full := len(s.held) >= mostHeld
	s.mu.Unlock()
	if full {
		s.Release()
	}
	return len(line), nil
}
