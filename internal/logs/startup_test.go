package logs

import (
	"regexp"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestStartupHoldsLinesWithinBounds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out strings.Builder
		expect := func(want string) {
			t.Helper()
			if got := strings.Join(regexp.MustCompile(`\b[A-E]\b`).FindAllString(out.String(), -1), ""); got != want {
				t.Errorf("the log has %q, want %q", got, want)
			}
			out.Reset()
		}
		log, startup := NewHeld("info", "console", &out)
		log.Warn().Msg("B")
		log.Info().Msg("C")
		startup.First().Info().Msg("A")
		startup.Release()
		log.Info().Msg("D")
		startup.Release()
		expect("ABCD")

		log, _ = NewHeld("info", "json", &out)
		for range mostHeld {
			log.Info().Msg("E")
		}
		expect(strings.Repeat("E", mostHeld))

		log, _ = NewHeld("info", "json", &out)
		log.Info().Msg("A")
		time.Sleep(longestHold)
		synctest.Wait()
		expect("A")
	})
}
