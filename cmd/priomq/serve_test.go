package main

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
)

// serveForTest runs a broker until the test ends, and returns the URLs in the first line of its log.
func serveForTest(t *testing.T, args ...string) []string {
	t.Helper()
	ctx, stop := context.WithCancel(context.Background())
	log, stderr := io.Pipe()
	drained := make(chan struct{})
	go func() {
		defer stderr.Close()
		run(ctx, args, io.Discard, stderr)
	}()
	var first struct {
		Message string
		Connect []string
	}
	err := json.NewDecoder(log).Decode(&first)
	go func() {
		defer close(drained)
		_, _ = io.Copy(io.Discard, log)
	}()
	t.Cleanup(func() {
		stop()
		<-drained
	})
	if err != nil || first.Message != "priomq is ready" {
		t.Fatalf("the first line is %+v, %v", first, err)
	}
	return first.Connect
}

func TestPortFlagLetsTwoDefaultBrokersRun(t *testing.T) {
	config := writeConfig(t, "admin: {address: none}\nstorage: {path: none}")
	for range 2 { // the second finds the WebSocket port in use
		urls := serveForTest(t, "-c", config, "-p", "0")
		if len(urls) != 2 || strings.HasSuffix(urls[0], ":1883") {
			t.Fatalf("it listens on %q", urls)
		}
		for _, url := range urls {
			var out strings.Builder
			if run(t.Context(), []string{"pub", "-t", "a", "-n", "--url", url}, &out, &out) != exitOK {
				t.Errorf("%s: %s", url, &out)
			}
		}
	}
}

func TestPubNamesTheWrongScheme(t *testing.T) {
	urls := serveForTest(t, "-c", writeConfig(t, "listeners: [mqtt://127.0.0.1:0, ws://127.0.0.1:0/mqtt]\nadmin: {address: none}\nstorage: {path: none}"))
	tcp, ws := strings.TrimPrefix(urls[0], "mqtt://"), strings.TrimPrefix(urls[1], "ws://")
	web, secureWeb := httptest.NewServer(http.NotFoundHandler()), httptest.NewTLSServer(http.NotFoundHandler())
	defer web.Close()
	defer secureWeb.Close()
	for url, want := range map[string]string{
		"mqtt://" + web.Listener.Addr().String():       "is an HTTP port, so the URL's scheme mqtt:// is wrong",
		"mqtt://" + secureWeb.Listener.Addr().String(): "is an HTTPS port",
		"ws://" + web.Listener.Addr().String():         "is an HTTP port, so check that the port and the path",
		"ws://" + secureWeb.Listener.Addr().String():   "speaks TLS, so the URL's scheme ws:// is wrong for it; use wss://",
		"mqtt://" + strings.TrimSuffix(ws, "/mqtt"):    "for WebSocket use --url " + urls[1],
		"wss://" + ws:    "does not speak TLS, so the URL's scheme wss:// is wrong for it; use ws://",
		"ws://" + tcp:    "hangs up on HTTP and WebSocket, so the URL's scheme ws:// is probably wrong for it; try --url " + urls[0],
		"mqtts://" + tcp: "does not speak TLS, so the URL's scheme mqtts:// is probably wrong for it; try --url " + urls[0],
	} {
		var out strings.Builder
		if code := run(t.Context(), []string{"pub", "-t", "a", "-n", "--url", url}, &out, &out); code != exitFailure || !strings.Contains(out.String(), want) {
			t.Errorf("%s gives %d, %s", url, code, &out)
		}
	}
}

func TestWorkAndBenchNameTheWrongScheme(t *testing.T) {
	urls := serveForTest(t, "-c", writeConfig(t, "listeners: [mqtt://127.0.0.1:0, ws://127.0.0.1:0/mqtt]\nadmin: {address: none}\nstorage: {path: none}"))
	for _, line := range []string{"work -g g -t a --via flow", "bench priority"} {
		for url, want := range map[string]string{"ws" + strings.TrimPrefix(urls[0], "mqtt"): urls[0], "wss" + strings.TrimPrefix(urls[1], "ws"): "use ws://"} {
			var out strings.Builder
			if code := run(t.Context(), append(strings.Fields(line), "--url", url), &out, &out); code != exitFailure || !strings.Contains(out.String(), want) {
				t.Errorf("%s at %s gives %d, %s", line, url, code, &out)
			}
		}
	}
}
