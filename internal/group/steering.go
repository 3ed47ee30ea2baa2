package group

import (
	"errors"
	"fmt"
	"strings"

	"github.com/priomq/priomq/internal/mqtt/condition"
	"github.com/priomq/priomq/internal/mqtt/wire"
)

const longestKey = 256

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
	where            condition.List
	Tier             string
	reserve, release string
	carried          bool // a worker passes its own reservation on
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
		return s.where.Add(value)
	case "tier":
		return setOnce(&s.Tier, value)
	case "reserve":
		return setOnce(&s.reserve, value)
	case "release":
		return setOnce(&s.release, value)
	case "reserved-on":
		s.carried = true
		return nil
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
	case mode == "min" && condition.ValidName(name):
		s.mode, s.number = byMin, name
	case mode == "max" && condition.ValidName(name):
		s.mode, s.number = byMax, name
	default:
		return errors.New("write min:NAME, max:NAME or random")
	}
	return nil
}
