package main

import (
	"cmp"
	"fmt"
	"html"
	"math"
	"slices"
	"strconv"
	"strings"
)

// The chart has a row for each broker: its delay on the left, and a small panel for each throughput case on the right.
const (
	chartWidth = 900
	rowsTop    = 92
	rowHeight  = 30
	barHeight  = 18

	delayLeft   = 124
	decadeWidth = 56 // the axis runs from 10 ms to 100 s

	rateLeft   = 420
	panelWidth = 118
	panelBar   = 62
)

// The chart has a background of its own, so it stays legible where the page's theme is not the system's.
const chartStyle = `<style>
svg { --back: #fff; --ink: #1f2328; --soft: #59636e; --line: #d1d9e0; --bar: #9aa4af; --ours: #0969da }
@media (prefers-color-scheme: dark) { svg { --back: #0d1117; --ink: #f0f6fc; --soft: #a5aeb8; --line: #3d444d; --bar: #656c76; --ours: #4493f8 } }
text { font: 13px system-ui, sans-serif; fill: var(--ink) }
text.head { font-size: 15px; font-weight: 600 } text.ours { font-weight: 700 } text.soft { font-size: 12px; fill: var(--soft) }
text.tick { font-size: 11px; fill: var(--soft); text-anchor: middle }
rect { fill: var(--bar) } rect.ours { fill: var(--ours) } rect.back { fill: var(--back); stroke: var(--line) } line { stroke: var(--line) }
</style>
`

// figure is one broker's cell in a table.
type figure struct {
	value   float64
	atLeast bool
}

// figuresOf returns a column of one case by broker.
func figuresOf(rows []map[string]string, of fmt.Stringer, column string) map[string]figure {
	figures := map[string]figure{}
	for _, row := range rows {
		cell, atLeast := strings.CutPrefix(row[column], ">")
		if value, err := strconv.ParseFloat(strings.ReplaceAll(cell, ",", ""), 64); err == nil && row["case"] == of.String() {
			figures[row["broker"]] = figure{value, atLeast}
		}
	}
	return figures
}

type chart struct {
	strings.Builder
	brokers []string
}

// drawChart reports false until the page has both of the tables that it needs.
func drawChart(page string) (svg string, ok bool) {
	delays, rates := figuresOf(readTable(page, "links"), headlineCase, "p95"), readTable(page, "throughput")
	if len(delays) == 0 || len(rates) == 0 {
		return "", false
	}
	var c chart
	for broker := range delays {
		c.brokers = append(c.brokers, broker)
	}
	slices.SortFunc(c.brokers, func(a, b string) int { return cmp.Or(cmp.Compare(class(b), class(a)), cmp.Compare(a, b)) })
	height := c.top(len(c.brokers)) + 32
	fmt.Fprintf(&c, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" role="img">`+"\n", chartWidth, height)
	c.WriteString("<title>Urgent delay on a slow link, and throughput, for each broker</title>\n" + chartStyle)
	fmt.Fprintf(&c, `<rect class="back" x=".5" y=".5" width="%d" height="%d" rx="8"/>`+"\n", chartWidth-1, height-1)
	for row, broker := range c.brokers {
		c.text(16, c.top(row)+14, class(broker), broker)
	}
	c.drawDelays(delays)
	c.drawRates(rates)
	return c.String() + "</svg>\n", true
}

func (c *chart) drawDelays(delays map[string]figure) {
	link, bottom := headlineCase.link, c.top(len(c.brokers))
	c.text(delayLeft, 30, "head", "Urgent delay behind bulk")
	c.text(delayLeft, 49, "soft", "Shorter is better; log scale")
	c.text(delayLeft, rowsTop-14, "soft", fmt.Sprintf("p95 at %sbit/s, %d ms round trip", strings.Replace(rateName(link.Rate), "M", " M", 1), link.RoundTrip.Milliseconds()))
	for i, label := range []string{"10 ms", "100 ms", "1 s", "10 s"} {
		x := delayLeft + i*decadeWidth
		fmt.Fprintf(c, `<line x1="%d" x2="%[1]d" y1="%d" y2="%d"/>`+"\n", x, bottom-8, bottom)
		c.text(x, bottom+14, "tick", label)
	}
	for row, broker := range c.brokers {
		delay := delays[broker]
		label := fmt.Sprintf("%.0f ms", delay.value)
		if delay.value >= 1000 {
			label = fmt.Sprintf("%.1f s", delay.value/1000)
		}
		if delay.atLeast {
			label = "over " + label
		}
		c.bar(delayLeft, row, decadeWidth*math.Log10(delay.value/10), label)
	}
}

func (c *chart) drawRates(rows []map[string]string) {
	c.text(rateLeft, 30, "head", "Deliveries a second on one core")
	c.text(rateLeft, 49, "soft", "Longer is better; 64 B; publishers : subscribers; a scale for each panel")
	for i, of := range throughputCases[:4] { // those that differ only in fan-out and QoS
		left, rates, best := rateLeft+i*panelWidth, figuresOf(rows, of, "deliveries/s"), 1.0
		c.text(left, rowsTop-14, "soft", fmt.Sprintf("%d : %d, QoS %d", of.publishers, of.subscribers, of.qos))
		for _, rate := range rates {
			best = max(best, rate.value)
		}
		for row, broker := range c.brokers {
			if rate, measured := rates[broker]; measured {
				label := fmt.Sprintf("%.0fk", rate.value/1e3)
				if rate.value >= 999_500 {
					label = fmt.Sprintf("%.1fM", rate.value/1e6)
				}
				c.bar(left, row, panelBar*rate.value/best, label)
			}
		}
	}
}

func (*chart) top(row int) int { return rowsTop + row*rowHeight }

func (c *chart) bar(left, row int, length float64, label string) {
	length, style := max(length, 1), class(c.brokers[row])
	fmt.Fprintf(c, `<rect class="%s" x="%d" y="%d" width="%.1f" height="%d"/>`+"\n", style, left, c.top(row), length, barHeight)
	c.text(left+int(length)+5, c.top(row)+14, style, label)
}

func (c *chart) text(x, y int, style, text string) {
	fmt.Fprintf(c, `<text class="%s" x="%d" y="%d">%s</text>`+"\n", style, x, y, html.EscapeString(text))
}

func class(broker string) string {
	if broker == priomq {
		return "ours"
	}
	return "other"
}
