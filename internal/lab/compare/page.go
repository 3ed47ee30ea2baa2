package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"time"

	mqtt "github.com/mochi-mqtt/server/v2"
)

const (
	pageFile  = "benchmarks.md"
	chartFile = "chart.svg"
	endMarker = "<!-- end -->"
)

// publish prints a table and, under -write, puts it in the page and redraws the chart.
// trialErr is that of the trials behind the table, and is handed on.
func (o options) publish(name string, t *table, trialErr error) error {
	t.print()
	if o.write == "" || len(t.rows) == 0 {
		return trialErr
	}
	note := time.Now().Format(time.DateOnly) + "; " + o.machine
	if trialErr != nil {
		note += ". Some trials failed, and have no row"
	}
	return errors.Join(trialErr, o.rewrite(name, t, note))
}

func (o options) rewrite(name string, t *table, note string) error {
	path := filepath.Join(o.write, pageFile)
	old, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	before, block, after, err := cutBlock(string(old), name)
	if err != nil {
		return err
	}
	t, earlierNotes := t.withEarlierRows(block, o.brokers)
	page := before + t.markdown() + "\n<sub>" + note + ".</sub>\n" + earlierNotes + after
	if err := os.WriteFile(path, []byte(page), 0o644); err != nil {
		return err
	}
	// The chart is drawn from the page, so that the two agree whichever suites ran.
	if svg, ok := drawChart(page); ok {
		return os.WriteFile(filepath.Join(o.write, chartFile), []byte(svg), 0o644)
	}
	return nil
}

// cutBlock cuts a page around the text between a table's markers.
func cutBlock(page, name string) (before, block, after string, err error) {
	marker := fmt.Sprintf("<!-- table %s -->\n", name)
	before, rest, _ := strings.Cut(page, marker)
	block, after, closed := strings.Cut(rest, endMarker)
	if !closed || strings.Contains(block, "<!--") {
		return "", "", "", fmt.Errorf("%s needs a line %s, and %s as the next comment", pageFile, strings.TrimSpace(marker), endMarker)
	}
	return before + marker, block, endMarker + after, nil
}

// readTable returns the rows of one of a page's tables, each by its columns' names.
func readTable(page, name string) (rows []map[string]string) {
	_, block, _, _ := cutBlock(page, name) // a missing table has no rows
	t := parseTable(block)
	for _, cells := range t.rows {
		row := map[string]string{}
		for i, column := range t.columns {
			row[column] = cells[i]
		}
		rows = append(rows, row)
	}
	return rows
}

// parseTable reads back what table.markdown wrote, less the title.
func parseTable(block string) *table {
	t := new(table)
	for line := range strings.Lines(block) {
		line, isRow := strings.CutPrefix(line, "| ")
		cells := strings.Split(strings.TrimSuffix(line, " |\n"), " | ")
		switch {
		case isRow && t.columns == nil:
			t.columns = cells
		case isRow && len(cells) == len(t.columns):
			t.add(cells...)
		}
	}
	return t
}

// describeMachine names the hardware and versions. Other brokers have only the names that they were given.
func describeMachine(ctx context.Context, o options) string {
	// What cannot be read shows as unknown.
	find := func(pattern string, text []byte) string {
		if match := regexp.MustCompile(pattern).FindSubmatch(text); match != nil {
			return string(match[1])
		}
		return "unknown"
	}
	cpus, _ := os.ReadFile("/proc/cpuinfo")
	parts := []string{fmt.Sprintf("%d cores of %s (%s)", runtime.NumCPU(), find(`model name\s*: (.+)`, cpus), runtime.GOARCH)}
	kernel, _ := os.ReadFile("/proc/sys/kernel/osrelease")
	parts = append(parts, "Linux "+find(`([\d.]+\d)`, kernel), "Go "+strings.TrimPrefix(runtime.Version(), "go"))
	for _, broker := range o.brokers {
		switch broker {
		case mosquitto:
			help, _ := exec.CommandContext(ctx, mosquittoProgram(), "-h").Output()
			broker += " " + find(`version (\S+)`, help)
		case priomq:
			version, _ := exec.CommandContext(ctx, o.priomq, "--version").Output()
			broker += " " + find(`priomq (?:version )?([^\s,]+)`, version)
		case mochi:
			broker += " " + mqtt.Version
		}
		parts = append(parts, broker)
	}
	return strings.Join(parts, ", ")
}
