package group

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/priomq/priomq/internal/mqtt/wire"
)

const (
	// queueNumber is the built-in number: a member's backlog, with what is in flight.
	queueNumber = "queue"

	longestName    = 64
	longestKey     = 256
	mostConditions = 16
)

// mode is how to choose among the members that qualify.
type mode int

// The modes.
const (
	soonest mode = iota
	byMin
	byMax
	atRandom
)

// Steering is what a message's User Properties ask for. The zero value asks for nothing.
type Steering struct {
	mode             mode
	number           string // for byMin and byMax
	where            []condition
	Tier             string
	reserve, release string
}

// condition compares one of a member's numbers with a bound.
type condition struct {
	number, operator string
	bound            float64
}

// Key returns the key that ties the message to a member, if any.
func (s *Steering) Key() string {
	if s.reserve != "" {
		return s.reserve
	}
	return s.release
}

// ReserveNone sends the message to its key's member if it has one, and else to any.
func (s *Steering) ReserveNone() { s.release, s.reserve = s.Key(), "" }

// needsOnline tells whether the message asks for what no offline member has.
func (s *Steering) needsOnline() bool { return s.reserve != "" || len(s.where) > 0 }

// binds tells whether a message must stay with the member that was chosen for it.
func (s *Steering) binds() bool { return s.mode == byMin || s.mode == byMax || s.Key() != "" }

func steers(key []byte) bool {
	switch string(key) {
	case "anycast", "where", "tier", "reserve", "release":
		return true
	default:
		return false
	}
}

// parseSteering reads a checked property block. After an error the rest is still read.
func parseSteering(properties []byte) (s Steering, err error) {
	if !wire.HasUserProperty(properties, steers) {
		return s, nil
	}
	for key, value := range wire.UserProperties(properties) {
		if problem := s.set(key, strings.TrimSpace(value)); problem != nil && err == nil {
			err = fmt.Errorf("%s=%.80q: %w", key, value, problem)
		}
	}
	if s.reserve != "" && s.release != "" && s.reserve != s.release && err == nil {
		err = errors.New("reserve and release name different keys; send two messages")
	}
	return s, err
}

func (s *Steering) set(key, value string) error {
	switch key {
	case "anycast":
		return s.setMode(value)
	case "where":
		return s.addCondition(value)
	case "tier":
		return setOnce(&s.Tier, value)
	case "reserve":
		return setOnce(&s.reserve, value)
	case "release":
		return setOnce(&s.release, value)
	default:
		return nil
	}
}

var errTwice = errors.New("the property is given twice; give it once")

func setOnce(field *string, value string) error {
	switch {
	case value == "" || len(value) > longestKey:
		return fmt.Errorf("give 1 to %d bytes", longestKey)
	case *field != "" && *field != value:
		return errTwice
	}
	*field = value
	return nil
}

func (s *Steering) setMode(value string) error {
	mode, name, _ := strings.Cut(value, ":")
	switch name = strings.TrimSpace(name); {
	case s.mode != soonest:
		return errTwice
	case value == "random":
		s.mode = atRandom
	case mode == "min" && validName(name):
		s.mode, s.number = byMin, name
	case mode == "max" && validName(name):
		s.mode, s.number = byMax, name
	default:
		return errors.New("write min:NAME, max:NAME or random")
	}
	return nil
}

func (s *Steering) addCondition(text string) error {
	if len(s.where) == mostConditions {
		return fmt.Errorf("a message may have %d conditions", mostConditions)
	}
	for _, operator := range []string{"<=", ">=", "<", ">", "="} {
		name, bound, found := strings.Cut(text, operator)
		name = strings.TrimSpace(name)
		if value, ok := parseNumber(bound); found && ok && validName(name) {
			s.where = append(s.where, condition{name, operator, value})
			return nil
		}
	}
	return errors.New("write a name, one of < <= > >= = and a number, as in cpu<0.8")
}

func (c condition) holds(value float64) bool {
	return value < c.bound && c.operator[0] == '<' || value > c.bound && c.operator[0] == '>' ||
		value == c.bound && strings.HasSuffix(c.operator, "=")
}

// validName tells whether a number may have this name.
func validName(name string) bool {
	return name != "" && len(name) <= longestName && !strings.ContainsAny(name, "<>=!:/+# \t\r\n")
}

// parseNumber reads a finite decimal number.
func parseNumber(text string) (float64, bool) {
	value, err := strconv.ParseFloat(strings.TrimSpace(text), 64)
	return value, err == nil && !math.IsNaN(value) && !math.IsInf(value, 0)
}
