package admin

import (
	"strings"
	"testing"
)

func TestReportAsTables(t *testing.T) {
	report := Report{
		Totals: Totals{
			Version: "v1", UptimeSeconds: 61.4, Connections: 4, OfflineSessions: 1, Subscriptions: 3, Retained: 2,
			QueueMemoryBytes: 1536, QueueMemoryLimitBytes: 1 << 30, WaitBoundsSeconds: []float64{0.001, 1},
			OverrunSessions: 3, Overruns: []Overrun{{"hmi\t1", "10.0.0.2:6", "pings", `Set "rate".`}},
			Levels: []Level{
				{Name: "high", WaitBuckets: []int64{0, 0, 0}, Dropped: map[string]int64{"expired": 0}},
				{Name: "low", Received: 20, Sent: 10, QueuedMessages: 7, QueuedBytes: 1536, WaitBuckets: []int64{5, 4, 1}, Dropped: map[string]int64{"queue_full": 3}},
			},
		},
		Page: Page{Total: 5, Offset: 1, Sessions: []Session{
			{
				ID: "slow", User: "ops", Remote: "10.0.0.1:5", Online: true, Pacing: "kernel",
				Backlog: Backlog{
					QueuedBytes: 1536, Levels: []Queue{{"high", 0, 0}, {"low", 7, 1536}},
					InFlight: 2, Window: 4, LinkRate: 128_000, RoundTripSeconds: 0.04, Dropped: 3,
				},
			},
			{ID: "away"},
		}},
	}
	const want = `priomq v1, up 1m1s
4 connected, 1 away, 3 subscriptions, 2 retained, 0 failed logins
queues hold 1.5KiB of 1.0GiB, the store 0B
THE STORE CANNOT WRITE TO ITS DISK

LEVEL  RECEIVED  SENT  QUEUED  BACKLOG  DROPPED  WAIT P50  WAIT P99
high   0         0     0       0B       0        -         -
low    20        10    7       1.5KiB   3        <1ms      >1s

DROPPED  LEVEL  REASON
3        low    queue_full

BACKLOG BEYOND THE BROKER  FROM        PACING  FIX
"hmi\t1"                   10.0.0.2:6  pings   Set "rate".
and 2 more

CLIENT  USER  FROM        BACKLOG  QUEUED  IN FLIGHT  LINK        RTT      DROPPED  PACING
slow    ops   10.0.0.1:5  1.5KiB   low:7   2/4        125.0KiB/s  40.00ms  3        kernel
away    -     away        0B       0       0          -           -        0        -

2 more of 5 sessions follow; see them with --offset 3
`
	var got strings.Builder
	if err := report.Print(&got); err != nil || got.String() != want {
		t.Errorf("got %v and\n%s\nwant\n%s", err, &got, want)
	}
}

func TestClientsAreListedAsOffline(t *testing.T) {
	var got strings.Builder
	session := Session{ID: "pager"}
	_, _ = Page{Total: 1, Sessions: []Session{session}}.Print(&got), Detail{Session: session}.Print(&got)
	if strings.Count(got.String(), " offline ") != 2 {
		t.Errorf("got\n%s", &got)
	}
}

func TestClientsTextStaysText(t *testing.T) {
	for text, want := range map[string]string{
		"plant/größe":            "plant/größe",
		"\x1b[2J\u009b":          `"\x1b[2J\u009b"`,
		"a\tb\nc":                `"a\tb\nc"`,
		"two  columns":           `"two  columns"`,
		"\u202eevil":             `"\u202eevil"`,
		"-":                      `"-"`,
		strings.Repeat("é", 999): `"` + strings.Repeat("é", longestCell) + `"...`,
	} {
		if got := plain(text); got != want {
			t.Errorf("%q is shown as %s, want %s", text, got, want)
		}
	}
}
