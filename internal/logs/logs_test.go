package logs

import (
	"errors"
	"log/slog"
	"regexp"
	"strings"
	"testing"

	"github.com/mochi-mqtt/server/v2/packets"
)

var timestamp = regexp.MustCompile(`(\d{4}-\d\d-\d\dT)?\d\d:\d\d:\d\d\.\d{3}[^" ]*`)

func checkLog(t *testing.T, out *strings.Builder, want string) {
	t.Helper()
	if got := timestamp.ReplaceAllString(out.String(), "T"); got != want+"\n" {
		t.Errorf("got  %q\nwant %q", got, want)
	}
}

func TestAutoIsJSONOffATerminal(t *testing.T) {
	var out strings.Builder
	logger := New("info", "auto", &out)
	logger.Debug().Msg("hidden")
	logger.Info().Str("client", "größe").Msg("connected")
	checkLog(t, &out, `{"level":"info","client":"größe","time":"T","message":"connected"}`)
}

func TestTextCannotActOnATerminal(t *testing.T) {
	const text = "\x1b\n\u009b\u202e"
	for format, want := range map[string]string{
		"json":    `{"level":"warn","id":"\u001b\n\u009b\u202e","ids":["\u001b\n\u009b\u202e"],"time":"T","message":"\u001b\n\u009b\u202e"}`,
		"console": `T WRN \u001b\u000a\u009b\u202e id="\x1b\n\u009b\u202e" ids=["\u001b\n\u009b\u202e"]`,
	} {
		var out strings.Builder
		logger := New("info", format, &out)
		logger.Warn().Str("id", text).Strs("ids", []string{text}).Msg(text)
		checkLog(t, &out, want)
	}
}

func TestMochiIsSilentAboveTrace(t *testing.T) {
	if Slog(New("debug", "json", nil)).Enabled(t.Context(), slog.LevelError) {
		t.Error("mochi's records are enabled at debug level")
	}
}

func TestMochiNeverLogsAPacket(t *testing.T) {
	var out strings.Builder
	packet := packets.Packet{Connect: packets.ConnectParams{Password: []byte("secret")}}
	logger := Slog(New("trace", "json", &out)).With("listener", "tcp", "first", &packet)
	logger.Warn("bad packet", "error", errors.New("malformed"), "pk", packet, slog.Group("in", "pk", packet))
	checkLog(t, &out, `{"level":"trace","listener":"tcp","error":"malformed","time":"T","message":"bad packet"}`)
}

func TestAHooksLineHasOneTime(t *testing.T) {
	var out strings.Builder
	ForHooks(New("info", "json", &out)).With("hook", "h").WithGroup("g").Info("ready", "n", 1)
	if line := out.String(); strings.Count(line, `"time"`) != 1 || !strings.Contains(line, `"g.n":1`) {
		t.Errorf("got %s", line)
	}
}
