package acks

import (
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/priomq/priomq/internal/mqtt/wire"
)

// commit ends at a time.
type commit struct {
	at  time.Time
	err error
}

func endsIn(seconds int, err error) commit {
	return commit{time.Now().Add(time.Duration(seconds) * time.Second), err}
}

func (c commit) Done() bool { return !time.Now().Before(c.at) }

func (c commit) Wait() error {
	time.Sleep(time.Until(c.at))
	return c.err
}

// transcript notes each write: its time, and the identifiers with any codes.
type transcript struct {
	began time.Time
	text  string
}

func (t *transcript) Reply(packets []byte) {
	for ; len(packets) > 0; packets = packets[2+packets[1]:] {
		t.text += fmt.Sprintf("%x ", packets[3:2+packets[1]])
	}
}

func (t *transcript) Wake() { t.text += fmt.Sprintf("at %v; ", time.Since(t.began)) }

func TestAnswersComeInOrderOnceTheirCommitsEnd(t *testing.T) {
	for mayRefuse, want := range map[bool]string{
		true:  "01 at 0s; 02 03 at 2s; 0497 05 at 3s; 06 at 4s; ",
		false: "01 at 0s; 02 03 at 2s; ",
	} {
		synctest.Test(t, func(t *testing.T) {
			out, full := &transcript{began: time.Now()}, errors.New("disk full")
			k := &Keeper{Outlet: out, Peer: wire.Peer{Version: wire.V5, Terse: true}, Limit: 10, MayRefuse: func(Promise, *Refusal) bool { return mayRefuse }}
			k.Add(Promise{Commit: endsIn(0, nil), Kind: wire.Puback, ID: 1})
			k.Add(Promise{Commit: endsIn(2, nil), Kind: wire.Pubrec, ID: 2})
			k.Add(Promise{Commit: endsIn(1, nil), Kind: wire.Puback, ID: 3})
			k.Add(Promise{Commit: endsIn(3, full), Kind: wire.Puback, ID: 4})
			k.Add(Promise{Commit: endsIn(3, full), Kind: wire.Pubcomp, ID: 5})
			k.Flush()
			synctest.Wait()
			k.Add(Promise{Commit: endsIn(4, nil), Kind: wire.Puback, ID: 6})
			if k.Flush(); k.Idle() || time.Since(out.began) > 0 {
				t.Error("Flush has waited, or the keeper is idle with promises to keep")
			}
			k.Wait()
			if k.Flush(); out.text != want || !k.Idle() {
				t.Errorf("wrote %q, want %q; idle: %v", out.text, want, k.Idle())
			}
		})
	}
}

func TestFlushWaitsPastTheLimit(t *testing.T) {
	for promises, want := range map[int]time.Duration{2: 0, 3: time.Second} {
		synctest.Test(t, func(t *testing.T) {
			out := &transcript{began: time.Now()}
			k := &Keeper{Outlet: out, Limit: 2}
			for range promises {
				k.Add(Promise{Commit: endsIn(1, nil), Kind: wire.Puback})
			}
			if k.Flush(); time.Since(out.began) != want {
				t.Errorf("with %d promises Flush took %v, want %v", promises, time.Since(out.began), want)
			}
			k.Wait()
		})
	}
}
