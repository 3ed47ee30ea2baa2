package main

import (
	"regexp"
	"slices"
	"strings"
)

// runNote matches the line under a table that says when and where rows were measured.
// Its first group names their brokers, unless they are those of the latest run.
var runNote = regexp.MustCompile(`(?m)^<sub>(?:Rows of (.+?): )?(.+)\.</sub>$`)

// withEarlierRows returns t with the rows that its old block on the page has for the brokers
// that did not run, and the notes that say which run those rows are from.
func (t *table) withEarlierRows(block string, ran []string) (merged *table, notes string) {
	old := parseTable(block)
	merged = &table{title: t.title, columns: t.columns, rows: slices.Clone(t.rows)}
	column := slices.IndexFunc(t.columns, func(name string) bool { return name == "broker" || name == "bridge" })
	if column < 0 || !slices.Contains(old.columns, t.columns[column]) {
		return merged, ""
	}
	var runs []string
	brokers := map[string][]string{} // by run
	for _, cells := range old.rows {
		row := old.rearrange(cells, t.columns)
		broker := row[column]
		if slices.Contains(ran, broker) {
			continue
		}
		merged.addToCase(row, column)
		run := runOf(block, broker)
		if brokers[run] == nil {
			runs = append(runs, run)
		}
		if !slices.Contains(brokers[run], broker) {
			brokers[run] = append(brokers[run], broker)
		}
	}
	for _, run := range runs {
		notes += "<sub>Rows of " + strings.Join(brokers[run], ", ") + ": " + run + ".</sub>\n"
	}
	return merged, notes
}

// rearrange fits one of t's rows to other columns.
func (t *table) rearrange(cells, columns []string) []string {
	if slices.Equal(t.columns, columns) { // which may repeat a name
		return cells
	}
	row := slices.Repeat([]string{none}, len(columns))
	for i, name := range columns {
		if from := slices.Index(t.columns, name); from >= 0 {
			row[i] = cells[from]
		}
	}
	return row
}

// addToCase puts a row after the last one that begins with the same cells, or else at the end.
func (t *table) addToCase(row []string, caseCells int) {
	at := len(t.rows)
	for i, other := range t.rows {
		if slices.Equal(other[:caseCells], row[:caseCells]) {
			at = i + 1
		}
	}
	t.rows = slices.Insert(t.rows, at, row)
}

// runOf returns what a block's notes say of the run that measured a broker.
func runOf(block, broker string) string {
	run := "an earlier run"
	for _, note := range runNote.FindAllStringSubmatch(block, -1) {
		if slices.Contains(strings.Split(note[1], ", "), broker) {
			return note[2]
		}
		if note[1] == "" {
			run = note[2]
		}
	}
	return run
}
