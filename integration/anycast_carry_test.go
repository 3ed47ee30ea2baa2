//go:build unix

package integration

import (
	"runtime"
	"testing"
)

func TestOneKeyHoldsAPathAndAFullStageFreesIt(t *testing.T) {
	eachSite(t, "", func(t *testing.T, s site) {
		front, near, far := workshop{s.at[0], s.at[0].connect(options{})}, workshop{broker: s.at[1]}, workshop{broker: s.at[2]}
		front.requester.Subscribe("answers", 1)
		watcher := s.at[1].connect(options{})
		watcher.Subscribe("jobs", 1)
		s.at[0].connect(options{}).Subscribe("last", 0) // it must not hide that the stage is full
		for range 2 {
			near.hire("--carry-reservation --out middle", "cat")
			front.hire("--carry-reservation --topic middle --out last", "cat")
		}
		far.hire("--topic last", "cat")

		camera := workshop{s.at[0], s.pub} // apart from the answers, which can overtake a PUBACK
		ask := func(payload string, user ...string) {
			if runtime.GOOS == "linux" {
				user = append(user, "where", "memory>0")
			}
			camera.ask(payload, user...)
		}
		ask("a1", "reserve", "a")
		front.expectAnswer("a1")
		for _, key := range []string{"b", "c"} { // c needs the workers that b had
			ask(key, "reserve", key)
			front.expectAnswer("", "error", `no free worker on "last" for the key "`+key+`"`)
		}
		ask("a2", "release", "a")
		front.expectAnswer("a2")
		eventually(t, "the last stage is free", func() bool { return s.pub.Publish(probeOfLastStage) == 0 })
		ask("d", "reserve", "d")
		front.expectAnswer("d")
		expectOrder(t, watcher, "a1 b c a2 d")
	})
}

// probeOfLastStage reserves it for d, and gets 0x10 while it is not free.
var probeOfLastStage = message{Topic: "last", QoS: 1, User: []string{"reserve", "d", "reserved-on", "middle"}}
