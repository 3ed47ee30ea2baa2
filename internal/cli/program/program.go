// Package program does a worker's jobs with an ordinary program: one process
// for each attempt, or one for a whole stream of jobs. There is no shell.
package program

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"time"

	"github.com/priomq/priomq/client/worker"
	"github.com/priomq/priomq/internal/settings/units"
)

// lingerTime is how long the output may stay open after the process has ended.
const lingerTime = 5 * time.Second

// Program is a command line.
type Program struct {
	Args      []string // the program's name, then its arguments
	MaxOutput int64    // bytes
	Stderr    io.Writer
}

// Check tells whether there is such a program.
func (p Program) Check() error {
	_, err := exec.LookPath(p.Args[0])
	return err
}

// Run is a worker.Handler. The payload is the standard input, and the standard
// output is the result.
func (p Program) Run(ctx context.Context, job worker.Job) ([]byte, error) {
	env, err := environment(os.Environ(), job)
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	output := &boundedBuffer{limit: p.MaxOutput, overflow: stop}
	cmd := exec.CommandContext(ctx, p.Args[0], p.Args[1:]...)
	cmd.Env, cmd.Stdin, cmd.Stdout, cmd.Stderr = env, bytes.NewReader(job.Payload), output, p.Stderr
	cmd.SysProcAttr, cmd.WaitDelay = ownGroup(), lingerTime
	cmd.Cancel = func() error { return killGroup(cmd.Process) }

	// Linux ties a child's life to the thread that started it.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	if err = cmd.Start(); err == nil {
		err = cmd.Wait()
		_ = killGroup(cmd.Process) // whatever it left running; mostly nothing
	}
	switch {
	case err == nil:
		return output.data, nil
	case ctx.Err() != nil:
		return nil, context.Cause(ctx)
	case cmd.Process == nil:
		return nil, fmt.Errorf("%w: %w", worker.ErrBroken, err)
	case errors.Is(err, exec.ErrWaitDelay):
		return nil, errors.New("the command ended but left a process that holds its input or output open")
	}
	return nil, err
}

type boundedBuffer struct {
	data     []byte
	limit    int64
	overflow func(error)
}

func (b *boundedBuffer) Write(p []byte) (int, error) {
	if int64(len(b.data))+int64(len(p)) > b.limit {
		err := tooMuchOutput(b.limit)
		b.overflow(err)
		return 0, err
	}
	b.data = append(b.data, p...)
	return len(p), nil
}

func tooMuchOutput(limit int64) error {
	return fmt.Errorf("the output is larger than the %s of --max-output", units.FormatSize(limit))
}
