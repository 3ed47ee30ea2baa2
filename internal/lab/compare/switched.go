package main

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/priomq/priomq/internal/admin"
	"github.com/priomq/priomq/internal/cli/bench"
	"github.com/priomq/priomq/internal/cluster/multicast/api"
	"github.com/priomq/priomq/internal/lab/netlab"
	"github.com/priomq/priomq/internal/lab/scenario"
)

const (
	controllerPort = 8090
	switchedNode   = `listeners: [mqtt://127.0.0.1:1883]
storage: {path: none}
admin: {address: '127.0.0.1:8080'}
cluster:
  name: n%d
  listen: %s:6222
  peers: [%s]
  secret_file: secret
  multicast: {controller: '%s', interface: %s}
`
)

// switchedCluster has a node on each host of a fabric. That on host 0 is the publisher's.
type switchedCluster struct {
	*netlab.Fabric
	priomq, folder string
	processes      []*process // the controller, and then the nodes
	controller     api.Client
	blocker        *api.Request // the group that holds the controller's one address, if any
	slowestSuback  time.Duration
}

// withSwitchedCluster starts the controller, and then one node after another.
func withSwitchedCluster(ctx context.Context, o options, work func(*switchedCluster) error) (err error) {
	c := &switchedCluster{priomq: o.priomq, controller: api.Client{Secret: rand.Text()}}
	if c.folder, err = os.MkdirTemp("", "compare"); err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(c.folder) }()
	secret := filepath.Join(c.folder, "secret")
	if err := os.WriteFile(secret, []byte(c.controller.Secret), 0o600); err != nil {
		return err
	}
	if c.Fabric, err = netlab.NewFabric(multicastFabric); err != nil {
		return err
	}
	defer func() {
		for _, p := range c.processes {
			p.kill()
		}
		if err != nil && len(c.processes) > 1 {
			log := c.processes[1].log.String()
			err = fmt.Errorf("%w; the publishing node's log ends:\n%s", err, log[max(len(log)-logTail, 0):])
		}
		err = errors.Join(err, c.Close())
	}()
	c.controller.URL, c.controller.HTTP = "http://"+address(c.Control.IP(), controllerPort), httpFrom(c.Hosts[0])
	err = c.start(ctx, c.Control, controllerPort, "controller", "--secret-file", secret, "--lease", "1h",
		"--api", address("0.0.0.0", controllerPort), "--range", feedGroup.Addr().String()+"/32")
	for host := 0; host < len(c.Hosts) && err == nil; host++ {
		err = c.startNode(ctx, host)
	}
	if err != nil {
		return err
	}
	if err := work(c); err != nil {
		return fmt.Errorf("%w; %s", err, c.strain(ctx))
	}
	return nil
}

// strain gives the signs of the two ways in which an overloaded cluster loses messages, with or without multicast.
func (c *switchedCluster) strain(ctx context.Context) string {
	var broken []string
	for _, n := range c.totals(ctx, 0).Nodes {
		if n.Connects > 1 || !n.Connected {
			broken = append(broken, n.Name)
		}
	}
	return fmt.Sprintf("the links to %v broke, and the slowest SUBACK took %v (it gives up on a node after 1s)", broken, c.slowestSuback.Round(time.Millisecond))
}

func (c *switchedCluster) follow(feeding *scenario.Feeding, host int) (*scenario.Follower, error) {
	follower, err := feeding.Follow(c.dial(host))
	if err == nil {
		c.slowestSuback = max(c.slowestSuback, follower.Granted.Sub(follower.Asked))
	}
	return follower, err
}

func (c *switchedCluster) start(ctx context.Context, host *netlab.Host, port int, args ...string) error {
	p := &process{command: append([]string{c.priomq}, args...), at: site{
		ports: map[transport]int{plain: port}, start: host.Start, dial: func(address string) bench.Dialer { return dialFrom(host, address) },
	}}
	c.processes = append(c.processes, p)
	return p.start(ctx)
}

// startNode waits until the node has met those before it. All at once would swamp the switches.
func (c *switchedCluster) startNode(ctx context.Context, host int) error {
	var seed string
	if host > 0 {
		seed = "'" + c.Hosts[0].IP() + ":6222'"
	}
	file := filepath.Join(c.folder, fmt.Sprint(host, ".yaml"))
	config := fmt.Sprintf(switchedNode, host, c.Hosts[host].IP(), seed, c.controller.URL, netlab.FabricInterface)
	if err := os.WriteFile(file, []byte(config), 0o600); err != nil {
		return err
	}
	if err := c.start(ctx, c.Hosts[host], 1883, "-c", file); err != nil {
		return err
	}
	return awaitThat(ctx, fmt.Sprintf("node %d is connected", host), func() bool {
		return len(slices.DeleteFunc(c.totals(ctx, host).Nodes, func(n admin.Node) bool { return !n.Connected })) == host
	})
}

// allowMulticast frees the controller's one address, or takes it, which keeps every topic on the cluster path.
func (c *switchedCluster) allowMulticast(ctx context.Context, allow bool) error {
	if allow {
		_, err := c.controller.Remove(ctx, *c.blocker)
		c.blocker = nil
		return err
	}
	c.blocker = &api.Request{
		Sender: netip.MustParseAddr(c.Hosts[1].IP()), Members: []netip.Addr{netip.MustParseAddr(c.Hosts[2].IP())}, Key: "blocker", Address: feedGroup.Addr(),
	}
	return awaitThat(ctx, "the controller gives its address", func() bool {
		_, err := c.controller.Setup(ctx, *c.blocker)
		return err == nil
	})
}

func httpFrom(host *netlab.Host) *http.Client {
	return &http.Client{Timeout: startTimeout, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext:       func(ctx context.Context, _, address string) (net.Conn, error) { return host.Dial(ctx, address) },
	}}
}

func (c *switchedCluster) dial(host int) bench.Dialer {
	return dialFrom(c.Hosts[host], address(loopback, 1883))
}

// totals are empty if the node does not answer.
func (c *switchedCluster) totals(ctx context.Context, host int) (totals admin.Totals) {
	request, _ := http.NewRequestWithContext(ctx, http.MethodGet, "http://127.0.0.1:8080/api/v1/totals", nil)
	if response, err := httpFrom(c.Hosts[host]).Do(request); err == nil {
		defer response.Body.Close()
		_ = json.NewDecoder(response.Body).Decode(&totals)
	}
	return totals
}

// awaitServed waits until a topic alone is hot, and reaches all other nodes by multicast, if that is allowed.
func (c *switchedCluster) awaitServed(ctx context.Context, topic string) error {
	return awaitThat(ctx, "the topic has moved over", func() bool {
		state := c.totals(ctx, 0).Multicast
		return c.blocker != nil || state != nil && len(state.Topics) == 1 && state.Topics[0].Served == int64(len(c.Hosts)-1) && state.Topics[0].Topic == topic
	})
}

func awaitThat(ctx context.Context, what string, holds func() bool) error {
	for deadline := time.Now().Add(2 * startTimeout); !holds(); time.Sleep(10 * time.Millisecond) {
		if ctx.Err() != nil || time.Now().After(deadline) {
			return fmt.Errorf("waited in vain until %s", what)
		}
	}
	return nil
}
