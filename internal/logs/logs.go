// Package logs builds the broker's logger. Client ids and topics reach the log,
// so nothing that is logged can act on a terminal or forge a line.
package logs

import (
	"io"
	"os"
	"time"

	"github.com/mattn/go-colorable"
	"github.com/rs/zerolog"
	"golang.org/x/term"
)

const (
	jsonTime    = "2006-01-02T15:04:05.000Z07:00"
	consoleTime = "15:04:05.000"
)

// New returns a logger that writes to out, or to standard error if out is nil.
// The format is "console", "json", or anything else for console on a terminal
// and JSON elsewhere. An unknown level counts as "info".
func New(level, format string, out io.Writer) zerolog.Logger {
	return newLogger(level, formatted(format, out))
}

// formatted returns a writer that takes JSON lines, from any goroutine.
func formatted(format string, out io.Writer) io.Writer {
	if out == nil {
		out = os.Stderr
	}
	file, ok := out.(*os.File)
	onTerminal := ok && term.IsTerminal(int(file.Fd()))
	if onTerminal {
		out = colorable.NewColorable(file) // for Windows consoles
	}
	out = escapingWriter{zerolog.SyncWriter(out)}
	if format == "console" || format != "json" && onTerminal {
		out = zerolog.ConsoleWriter{Out: out, NoColor: !onTerminal, TimeFormat: consoleTime, FormatPrepare: escapeMessage}
	}
	return out
}

func newLogger(level string, out io.Writer) zerolog.Logger {
	threshold, err := zerolog.ParseLevel(level)
	if err != nil || threshold == zerolog.NoLevel {
		threshold = zerolog.InfoLevel
	}
	return zerolog.New(out).Level(threshold).Hook(zerolog.HookFunc(addTime))
}

// addTime stands in for zerolog's timestamp, which shows milliseconds only
// through a global that belongs to the embedding program.
func addTime(event *zerolog.Event, _ zerolog.Level, _ string) {
	event.Str(zerolog.TimestampFieldName, time.Now().Format(jsonTime))
}
