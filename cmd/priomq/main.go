// Command priomq is an MQTT broker in which urgent messages overtake bulk ones.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/priomq/priomq/internal/logs"
)

const (
	exitOK      = 0
	exitFailure = 1
	exitUsage   = 2
)

func main() {
	ctx, restoreSignals := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// The first signal asks for a clean stop; a second one ends the process.
	context.AfterFunc(ctx, restoreSignals)
	os.Exit(run(ctx, os.Args[1:], os.Stdout, os.Stderr))
}

// outliveLogReader keeps a service running when the pipe of its log has closed.
// Ctrl-C ends a tee first, and the next line would cut the clean stop short.
// A worker's commands would inherit signal.Ignore.
func outliveLogReader() { signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) }

// run executes one command line and returns its exit code.
func run(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	root := newRootCommand(stdout, stderr)
	root.SetArgs(joinPropertyWords(root, args))

	command, err := root.ExecuteContextC(ctx)
	if err == nil {
		return exitOK
	}
	fmt.Fprintln(stderr, "priomq:", logs.Printable(err.Error()))
	if errors.As(err, new(usageError)) {
		fmt.Fprintf(stderr, "Run '%s --help' for usage.\n", command.CommandPath())
		return exitUsage
	}
	return exitFailure
}

// usageError is a mistake in the command line itself.
type usageError struct{ error }
