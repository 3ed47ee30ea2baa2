package integration

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/priomq/priomq/internal/lab/netlab"
	"github.com/priomq/priomq/internal/lab/netlab/netlabtest"
)

var (
	faultsFor  = flag.Duration("faults.for", 0, "how long TestReplicatedClusterUnderFaults goes on after one fault of each kind")
	faultsSeed = flag.Uint64("faults.seed", 1, "chooses its faults, their victims and their lengths")
)

// faultRun is three voters, each in a network namespace of its own.
type faultRun struct {
	*testing.T
	nodes  nodes
	star   *netlab.Star
	random *rand.Rand
}

// linger lets a fault last. In a long run it may outlast every time-out of the cluster.
func (f *faultRun) linger() {
	longest := 1500 * time.Millisecond
	if *faultsFor > 0 && f.random.IntN(3) == 0 {
		longest = 16 * time.Second
	}
	time.Sleep(700*time.Millisecond + time.Duration(f.random.Int64N(int64(longest))))
}

func (f *faultRun) cut(pairs ...[2]int) {
	for _, change := range []func(from, to int) error{f.star.Cut, nil, f.star.Mend} {
		if change == nil {
			f.linger()
			continue
		}
		for _, pair := range pairs {
			if err := change(pair[0]%3, pair[1]%3); err != nil {
				f.Fatal(err)
			}
		}
	}
}

var faults = []struct {
	name   string
	strike func(f *faultRun, victim int)
}{
	{"kill -9", func(f *faultRun, i int) {
		f.nodes[i].kill()
		f.linger()
		f.nodes[i].start()
	}},
	{"lost disk", func(f *faultRun, i int) {
		n := f.nodes[i]
		n.loseDisk()
		f.linger()
		promotions := func() (count int) {
			for _, other := range f.nodes {
				if other != n {
					count += len(other.log.find(fields{"message": "a node has become a voter", "node": n.name}))
				}
			}
			return count
		}
		before := promotions()
		n.start()
		eventually(f.T, n.name+" votes again", func() bool { return promotions() > before })
	}},
	{"SIGSTOP", func(f *faultRun, i int) {
		f.nodes[i].signal(syscall.SIGSTOP)
		f.linger()
		f.nodes[i].signal(syscall.SIGCONT)
	}},
	{"partition", func(f *faultRun, i int) {
		f.cut([2]int{i, i + 1}, [2]int{i + 1, i}, [2]int{i, i + 2}, [2]int{i + 2, i})
	}},
	{"one-way cut", func(f *faultRun, i int) { f.cut([2]int{i, i + 1 + f.random.IntN(2)}) }},
	{"rolling restart", func(f *faultRun, _ int) {
		for _, n := range f.nodes {
			n.stop()
			n.start()
			f.nodes.awaitQuorum()
		}
	}},
}

func TestReplicatedClusterUnderFaults(t *testing.T) {
	t.Parallel()
	f := &faultRun{T: t, star: netlabtest.NewStar(t, 3), nodes: newCluster(t, 3, ""), random: rand.New(rand.NewPCG(*faultsSeed, 0))}
	l := newLedger(t, f.star.Router.Dial)
	for i, n := range f.nodes {
		ip := f.star.Hosts[i].IP()
		n.launch, n.address, n.peers = f.star.Hosts[i].Start, ip+":6222", nil
		for _, other := range f.star.Hosts {
			n.peers = append(n.peers, other.IP()+":6222")
		}
		l.urls = append(l.urls, "mqtt://"+ip+":1883")
		n.configureNode(fmt.Sprintf("%s\nlisteners: [%q]\nauth: {anonymous: true}", crashConfig, l.urls[i]), threeVoters)
	}
	f.nodes.startTogether()
	var clients sync.WaitGroup
	defer clients.Wait()
	defer l.over.Store(true)
	l.start(&clients, *faultsSeed)

	struck := map[string]int{}
	for round, began := 0, time.Now(); round < len(faults) || time.Since(began) < *faultsFor; round++ {
		fault, victim := faults[round%len(faults)], f.random.IntN(3)
		if round >= len(faults) {
			fault = faults[f.random.IntN(len(faults))]
		}
		if f.random.IntN(2) == 0 {
			victim = f.nodes.leader()
		}
		t.Logf("%s: %s of n%d", time.Now().Format(time.TimeOnly), fault.name, victim)
		fault.strike(f, victim)
		struck[fault.name]++
		f.nodes.awaitQuorum()
		if l.awaitProgress(); t.Failed() {
			t.Fatalf("in round %d of seed %d", round, *faultsSeed)
		}
	}
	l.finish()
	t.Logf("faults: %v", struck)
}
