package main

import (
	"encoding/xml"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func TestPublishReplacesOnlyItsTableAndDrawsThePage(t *testing.T) {
	o := options{write: t.TempDir(), machine: "a machine"}
	read := func(name string) string {
		text, _ := os.ReadFile(filepath.Join(o.write, name))
		return string(text)
	}
	const other = "prose\n<!-- table idle -->\nkept\n<!-- end -->\n"
	page := "<!-- table links -->\nstale\n<!-- end -->\n" + other + "<!-- table throughput -->\n<!-- end -->\n"
	if err := os.WriteFile(filepath.Join(o.write, pageFile), []byte(page), 0o600); err != nil {
		t.Fatal(err)
	}
	links, rates := newTable("Links", "case", "broker", "p95"), newTable("Rates", "case", "broker", "deliveries/s")
	links.add(headlineCase.String(), "a&b", ">7200.0")
	links.add(headlineCase.String(), priomq, "41.2")
	links.add("another", priomq, "999.0")
	rates.add(throughputCases[0].String(), priomq, whole(1_234_567))
	for name, report := range map[string]*table{"links": links, "throughput": rates, "idle": newTable("No rows")} {
		if err := o.publish(name, report, nil); err != nil {
			t.Fatal(err)
		}
	}
	if page = read(pageFile); strings.Contains(page, "stale") || !strings.Contains(page, other) ||
		!strings.Contains(page, "| 1:1/qos0 | priomq | 1,234,567 |\n") || strings.Count(page, "a machine") != 2 {
		t.Errorf("the page is:\n%s", page)
	}
	var drawn struct {
		Texts []string `xml:"text"`
	}
	if err := xml.Unmarshal([]byte(read(chartFile)), &drawn); err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{"a&b", "over 7.2 s", "41 ms", "1.2M"} {
		if !slices.Contains(drawn.Texts, want) {
			t.Errorf("the chart lacks %q: %q", want, drawn.Texts)
		}
	}
	if err := o.publish("unmarked", links, nil); err == nil {
		t.Error("a table without markers was accepted")
	}
}

func TestPublishKeepsTheRowsOfBrokersThatDidNotRun(t *testing.T) {
	folder := t.TempDir()
	path := filepath.Join(folder, pageFile)
	if err := os.WriteFile(path, []byte("<!-- table idle -->\n<!-- end -->\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, run := range [][]string{ // the machine, its brokers, the columns, and the rows
		{"first", "priomq mosquitto mochi peer", "case broker ms", "a priomq 1", "a mosquitto 2", "a mochi 3", "a peer 4", "b priomq 5", "b peer 6", "gone priomq 7"},
		{"second", "mochi", "case broker ms", "a mochi 30"},
		{"third", "priomq", "case broker new ms", "a priomq x 10", "b priomq y 50"},
	} {
		report := newTable("Title", strings.Fields(run[2])...)
		for _, row := range run[3:] {
			report.add(strings.Fields(row)...)
		}
		if err := (options{write: folder, machine: run[0], brokers: strings.Fields(run[1])}).publish("idle", report, nil); err != nil {
			t.Fatal(err)
		}
	}
	const want = `<!-- table idle -->
Title.

| case | broker | new | ms |
|---|---|---|---|
| a | priomq | x | 10 |
| a | mochi | - | 30 |
| a | mosquitto | - | 2 |
| a | peer | - | 4 |
| b | priomq | y | 50 |
| b | peer | - | 6 |

<sub>DATE; third.</sub>
<sub>Rows of mochi: DATE; second.</sub>
<sub>Rows of mosquitto, peer: DATE; first.</sub>
<!-- end -->
`
	page, _ := os.ReadFile(path)
	if got := regexp.MustCompile(`\d{4}-\d\d-\d\d`).ReplaceAllString(string(page), "DATE"); got != want {
		t.Errorf("the page is:\n%s", got)
	}
}

func TestOtherBrokersCommand(t *testing.T) {
	config := filepath.Join(t.TempDir(), "template")
	if err := os.WriteFile(config, []byte("listen { {address} {port} }"), 0o600); err != nil {
		t.Fatal(err)
	}
	for value, want := range map[string]string{
		"x=run -p {port} --ws={ws-port}":          "run -p 1 --ws=2;",
		"x=run -c {config:" + config + "}":        errNoListener.Error(),
		"x=run {ws-port} {config:" + config + "}": "run 2 {config};listen { 127.0.0.1 1 }",
		"x=run":      "put {port} in the command",
		"run {port}": "write NAME=COMMAND",
	} {
		_, setup, err := parseOther(value)
		if err == nil {
			setup, err = setup.fill(options{}, site{bindIP: loopback, ports: map[transport]int{plain: 1, webSocket: 2}, extra: webSocket})
		}
		got := strings.Join(setup.command, " ") + ";" + setup.config
		if err != nil {
			got = err.Error()
		}
		if !strings.HasPrefix(got, want) {
			t.Errorf("%s gives %q, want %q", value, got, want)
		}
	}
}
