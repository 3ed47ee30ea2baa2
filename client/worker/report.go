package worker

import (
	"os"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/eclipse/paho.golang/paho"
)

// reporter tells the broker the numbers that publishers steer by.
type reporter struct {
	slots   int
	numbers *Numbers
	waiting func() int
	publish func(*paho.Publish) (byte, error)

	mu      sync.Mutex // held while sending, so that the last report is the newest
	cpu     *cpuMeter
	running int
	free    int                // as last reported
	own     map[string]float64 // likewise
}

func (r *reporter) addRunning(change int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.running += change; r.idle() != r.free {
		r.sendFree()
	}
}

func (r *reporter) sendAll() {
	r.sendOwn()
	r.mu.Lock()
	defer r.mu.Unlock()
	load, known := r.cpu.read()
	if !known {
		load = float64(r.running) / float64(r.slots)
	}
	r.sendShare("cpu", load)
	meminfo, _ := os.ReadFile("/proc/meminfo") // without it the memory stays unknown
	if used, known := memoryInUse(string(meminfo)); known {
		r.sendShare("memory", used)
	}
	r.sendFree()
}

func (r *reporter) sendShare(name string, share float64) {
	if _, replaced := r.own[name]; !replaced {
		r.send(name, strconv.FormatFloat(share, 'f', 2, 64))
	}
}

// sendOwn sends what has changed of the program's numbers, and returns a channel that is closed at the next change.
func (r *reporter) sendOwn() <-chan struct{} {
	r.mu.Lock()
	defer r.mu.Unlock()
	values, changed := r.numbers.current()
	for name := range r.own {
		if _, kept := values[name]; !kept {
			r.send(name, "")
		}
	}
	for name, value := range values {
		if old, sent := r.own[name]; !sent || old != value {
			r.send(name, strconv.FormatFloat(value, 'g', -1, 64))
		}
	}
	r.own = values
	return changed
}

func (r *reporter) idle() int { return max(r.slots-r.running-r.waiting(), 0) }

func (r *reporter) sendFree() {
	r.free = r.idle()
	r.send("free", strconv.Itoa(r.free))
}

func (r *reporter) send(name, value string) {
	// At QoS 0 only the connection can fail, and that ends the membership.
	_, _ = r.publish(&paho.Publish{Topic: "$priomq/report/" + name, Payload: []byte(value)})
}

// memoryInUse returns the share of the machine's memory that is not available to a new program.
func memoryInUse(meminfo string) (share float64, known bool) {
	sizes := map[string]float64{}
	for line := range strings.Lines(meminfo) {
		if columns := strings.Fields(line); len(columns) > 1 {
			sizes[columns[0]], _ = strconv.ParseFloat(columns[1], 64)
		}
	}
	available, known := sizes["MemAvailable:"]
	if total := sizes["MemTotal:"]; known && total > 0 {
		return max(1-available/total, 0), true
	}
	return 0, false
}

// cpuMeter measures the busy share of all the machine's processors, where there is a /proc/stat.
type cpuMeter struct {
	last  cpuTimes
	load  float64
	known bool
}

// cpuTimes are clock ticks since boot.
type cpuTimes struct{ busy, total float64 }

// newCPUMeter takes a few clock ticks, so that the first reading means something.
func newCPUMeter() *cpuMeter {
	m := new(cpuMeter)
	if _, known := m.read(); known {
		time.Sleep(50 * time.Millisecond)
	}
	return m
}

// read returns the load, from 0 to 1, since the last call.
func (m *cpuMeter) read() (load float64, known bool) {
	stat, _ := os.ReadFile("/proc/stat") // without it the load stays unknown
	return m.update(string(stat))
}

func (m *cpuMeter) update(stat string) (load float64, known bool) {
	if now := parseCPUTimes(stat); now.total > m.last.total {
		m.load = min(max((now.busy-m.last.busy)/(now.total-m.last.total), 0), 1)
		m.last, m.known = now, true
	}
	return m.load, m.known
}

func parseCPUTimes(stat string) (times cpuTimes) {
	// The columns after steal count guests, which user and nice include.
	const idle, iowait, steal = 4, 5, 8
	line, _, _ := strings.Cut(stat, "\n")
	columns := strings.Fields(line)
	for i := 1; i < len(columns) && i <= steal; i++ {
		ticks, err := strconv.ParseUint(columns[i], 10, 64)
		if err != nil {
			return cpuTimes{}
		}
		if times.total += float64(ticks); i != idle && i != iowait {
			times.busy += float64(ticks)
		}
	}
	return times
}
