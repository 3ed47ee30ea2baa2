// Package condition reads the conditions that messages put on the numbers that clients report.
package condition

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
)

const (
	// Queue is the built-in number: a client's backlog, with what is in flight.
	Queue = "queue"
	// MostNumbers is how many numbers a client may report.
	MostNumbers = 32

	longestName    = 64
	mostConditions = 16
)

// List is conditions that must all hold.
type List []Comparison

// Comparison compares one number with a bound.
type Comparison struct {
	Number, Operator string
	Bound            float64
}

// Add reads one more, such as cpu<0.8.
func (l *List) Add(text string) error {
	if len(*l) == mostConditions {
		return fmt.Errorf("a message may have %d conditions", mostConditions)
	}
	for _, operator := range []string{"<=", ">=", "<", ">", "="} {
		name, bound, found := strings.Cut(text, operator)
		name = strings.TrimSpace(name)
		if value, ok := ParseNumber(bound); found && ok && ValidName(name) {
			*l = append(*l, Comparison{name, operator, value})
			return nil
		}
	}
	return errors.New("write a name, one of < <= > >= = and a number, as in cpu<0.8")
}

// Holds tells whether a client's numbers meet them all. One that is not known meets none.
func (l List) Holds(number func(name string) (value float64, known bool)) bool {
	for _, c := range l {
		if value, known := number(c.Number); !known || !c.holds(value) {
			return false
		}
	}
	return true
}

func (c Comparison) holds(value float64) bool {
	return value < c.Bound && c.Operator[0] == '<' || value > c.Bound && c.Operator[0] == '>' ||
		value == c.Bound && strings.HasSuffix(c.Operator, "=")
}

// Meant tells a condition, even a mistyped one, from an application's own text such as admins or role=admin.
func Meant(text string) bool {
	i := strings.IndexAny(text, "<>=!")
	if i < 0 || !ValidName(strings.TrimSpace(text[:i])) {
		return false
	}
	_, numeric := ParseNumber(strings.TrimLeft(text[i:], "<>=!"))
	return numeric || text[i] == '<' || text[i] == '>'
}

// ValidName tells whether a number may have this name.
func ValidName(name string) bool {
	return name != "" && len(name) <= longestName && !strings.ContainsAny(name, "<>=!:/+# \t\r\n")
}

// ParseNumber reads a finite decimal number.
func ParseNumber(text string) (float64, bool) {
	value, err := strconv.ParseFloat(strings.TrimSpace(text), 64)
	return value, err == nil && !math.IsNaN(value) && !math.IsInf(value, 0)
}
