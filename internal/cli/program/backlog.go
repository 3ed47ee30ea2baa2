package program

import (
	"slices"
	"time"

	"github.com/priomq/priomq/client/worker"
)

// request is an attempt at a job, on its way through a streaming command.
type request struct {
	id        string
	line      []byte
	outcome   chan outcome    // has room for the only one
	abandoned <-chan struct{} // closed when the broker has taken the job back

	alone  bool  // it was one of several in a command that failed
	offset int64 // of line in the command's input
	since  time.Time
}

type outcome struct {
	result worker.Result
	err    error
}

func (r *request) isAbandoned() bool {
	select {
	case <-r.abandoned:
		return true
	default:
		return false
	}
}

// backlog decides which jobs a streaming command gets, and which is to blame when it fails.
type backlog struct {
	slots   int
	waiting []*request
	running []*request // handed over and not answered, oldest first
	written int64      // bytes of input for this run of the command
}

func (b *backlog) add(r *request) {
	b.waiting = append(slices.DeleteFunc(b.waiting, (*request).isAbandoned), r)
}

// next returns the job to hand over now, or nil. One that is abandoned after
// that keeps its slot, as the command still works on it.
func (b *backlog) next(now time.Time) *request {
	b.waiting = slices.DeleteFunc(b.waiting, (*request).isAbandoned)
	if len(b.waiting) == 0 || len(b.running) == b.slots || len(b.running) > 0 && (b.waiting[0].alone || b.running[0].alone) {
		return nil
	}
	r := b.waiting[0]
	r.offset, r.since = b.written, now
	b.waiting, b.running, b.written = slices.Delete(b.waiting, 0, 1), append(b.running, r), b.written+int64(len(r.line))
	return r
}

// answered returns the running job that has this id, or nil.
func (b *backlog) answered(id string) *request {
	i := slices.IndexFunc(b.running, func(r *request) bool { return r.id == id })
	if i < 0 {
		return nil
	}
	r := b.running[i]
	b.running = slices.Delete(b.running, i, i+1)
	return r
}

// failed takes the jobs back from a command that had read so many bytes. It blames a job only if
// the command had read no other. Of several, each is tried alone next, so that one bad job cannot
// use up the attempts of the rest.
func (b *backlog) failed(read int64) (blamed *request) {
	begun := 0
	for begun < len(b.running) && b.running[begun].offset < read {
		b.running[begun].alone = true
		begun++
	}
	if begun == 1 {
		blamed, b.running = b.running[0], b.running[1:]
	}
	b.waiting, b.running, b.written = slices.Concat(b.running, b.waiting), nil, 0
	return blamed
}
