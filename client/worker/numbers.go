package worker

import (
	"fmt"
	"maps"
	"math"
	"sync"

	"github.com/priomq/priomq/internal/mqtt/condition"
)

// mostOwnNumbers leaves room for free, cpu and memory.
const mostOwnNumbers = condition.MostNumbers - 3

// Numbers are what a program reports of itself, such as its frames per second. They are sent
// when they change, and again after a reconnection. A number named cpu or memory replaces the
// worker's. The zero value is empty, and any goroutine may use it.
type Numbers struct {
	mu      sync.Mutex
	values  map[string]float64 // replaced, never changed
	changed chan struct{}      // closed at the next change
}

// Set reports a number. It does not wait for the broker.
func (n *Numbers) Set(name string, value float64) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	switch old, known := n.values[name]; {
	case name == "free" || name == condition.Queue:
		return fmt.Errorf("the number %s is built in; choose another name", name)
	case !condition.ValidName(name) || name != plainText(name):
		return fmt.Errorf("%.80q cannot name a number; use up to 64 letters or digits", name)
	case math.IsNaN(value) || math.IsInf(value, 0):
		return fmt.Errorf("%s is %v; report a finite number", name, value)
	case !known && len(n.values) == mostOwnNumbers:
		return fmt.Errorf("no room for %s; a worker may report %d numbers of its own", name, mostOwnNumbers)
	case !known || old != value:
		n.change()[name] = value
	}
	return nil
}

// Remove withdraws a number.
func (n *Numbers) Remove(name string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	delete(n.change(), name)
}

// change returns the map to write to. The caller holds the lock.
func (n *Numbers) change() map[string]float64 {
	if n.changed != nil {
		close(n.changed)
	}
	next := map[string]float64{}
	maps.Copy(next, n.values)
	n.values, n.changed = next, nil
	return next
}

// current returns the numbers, and a channel that is closed when they are out of date.
func (n *Numbers) current() (map[string]float64, <-chan struct{}) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.changed == nil {
		n.changed = make(chan struct{})
	}
	return n.values, n.changed
}
