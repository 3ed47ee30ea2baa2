package program

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"os/exec"
	"runtime"
	"time"
)

// lineOverhead is the room in a line of output for all but the payload.
const lineOverhead = 256 << 10

// process is one run of a streaming command.
type process struct {
	input  chan []byte     // closing it closes the command's input
	output chan outputLine // closed at the end of the output, or at a line that makes no sense
	fault  error           // that line's, once output is closed

	cmd    *exec.Cmd
	unread *os.File      // the command's end of its input, kept to learn how far it has read
	exited chan struct{} // closed once cmd has its ProcessState
}

// start runs the command. Up to slots lines of input can wait for it.
func (p Program) start(slots int) (*process, error) {
	stdin, toStdin, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	fromStdout, stdout, err := os.Pipe()
	if err != nil {
		return nil, errors.Join(err, stdin.Close(), toStdin.Close())
	}
	defer stdout.Close()
	cmd := exec.Command(p.Args[0], p.Args[1:]...) //nolint:noctx // process.stop ends it.
	cmd.Stdin, cmd.Stdout, cmd.Stderr, cmd.SysProcAttr, cmd.WaitDelay = stdin, stdout, p.Stderr, ownGroup(), time.Second
	// Python would otherwise keep its answers in a buffer.
	cmd.Env = append([]string{"PYTHONUNBUFFERED=1"}, os.Environ()...)
	run := &process{input: make(chan []byte, slots), output: make(chan outputLine), cmd: cmd, unread: stdin, exited: make(chan struct{})}

	started := make(chan error)
	go func() {
		// Linux ties a child's life to the thread that started it.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := cmd.Start()
		if started <- err; err == nil {
			_ = cmd.Wait()             // ProcessState tells
			_ = killGroup(cmd.Process) // whatever it left running
			close(run.exited)
			time.AfterFunc(lingerTime, func() { _ = fromStdout.Close() }) // a process outside the group may hold it open
		}
	}()
	if err := <-started; err != nil {
		return nil, errors.Join(err, stdin.Close(), toStdin.Close(), fromStdout.Close())
	}
	go run.write(toStdin)
	go run.read(fromStdout, p.MaxOutput)
	return run, nil
}

func (p *process) write(to *os.File) {
	defer to.Close()
	for line := range p.input {
		_, _ = to.Write(line) // cannot fail while unread is open
	}
}

func (p *process) read(from io.Reader, maxOutput int64) {
	defer close(p.output)
	lines := bufio.NewScanner(from)
	lines.Buffer(make([]byte, 64<<10), int(min(maxOutput/3, math.MaxInt32/8))*4+lineOverhead)
	for lines.Scan() {
		if len(bytes.TrimSpace(lines.Bytes())) == 0 {
			continue
		}
		var line outputLine
		if line, p.fault = decodeOutput(lines.Bytes()); p.fault != nil {
			return
		}
		p.output <- line
	}
	if errors.Is(lines.Err(), bufio.ErrTooLong) {
		p.fault = tooMuchOutput(maxOutput)
	}
}

// whyEnded explains why output was closed.
func (p *process) whyEnded() error {
	if p.fault == nil && p.awaitExit(time.Second) {
		return fmt.Errorf("the command ended: %v", p.cmd.ProcessState)
	}
	return cmp.Or(p.fault, errors.New("the command closed its output"))
}

func (p *process) awaitExit(limit time.Duration) bool {
	select {
	case <-p.exited:
		return true
	case <-time.After(limit):
		return false
	}
}

// stop closes the command's input, and kills it after grace. It returns how many bytes of its input were never read.
func (p *process) stop(grace time.Duration) (unread int64) {
	close(p.input)
	go func() {
		for range p.output { //nolint:revive // Nobody waits for these lines any more.
		}
	}()
	if !p.awaitExit(grace) {
		_ = killGroup(p.cmd.Process) // it may have just ended
		<-p.exited
	}
	defer p.unread.Close()
	unread, _ = io.Copy(io.Discard, p.unread) // after an error the rest counts as read
	return unread
}
