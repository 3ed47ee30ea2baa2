package main

import (
	"context"
	"crypto/rand"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/priomq/priomq/internal/lab/scenario"
)

// cluster is priomq nodes on loopback.
type cluster struct {
	nodes     scenario.Nodes
	processes []*process
}

// withCluster runs work against fresh nodes, once all have found each other. The keys go into their cluster
// section, with each of scenario.Tiers in turn for {tier}.
func withCluster(ctx context.Context, o options, size int, settings, keys string, work func(context.Context, cluster) error) error {
	ctx, cancel := context.WithTimeout(ctx, trialTimeout)
	defer cancel()
	folder, err := os.MkdirTemp("", "compare")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(folder) }()
	secret := filepath.Join(folder, "secret")
	if err := os.WriteFile(secret, []byte(rand.Text()), 0o600); err != nil {
		return err
	}
	var c cluster
	var grow func(peers string) error
	grow = func(peers string) error {
		if len(c.nodes) == size {
			if err := c.nodes.Await(ctx); err != nil {
				return fmt.Errorf("the nodes did not find each other: %w", err)
			}
			return work(ctx, c)
		}
		at, err := loopbackSite(ctx)
		if err != nil {
			return err
		}
		listen := address(loopback, at.ports[secure]) // which no listener of this site takes
		own := strings.ReplaceAll(keys, "{tier}", scenario.Tiers[len(c.nodes)%len(scenario.Tiers)])
		at.settings = fmt.Sprintf("%scluster: {name: n%d, listen: %q, peers: [%s], secret_file: %q, %s}\n", settings, len(c.nodes), listen, peers, secret, own)
		return withBroker(ctx, o, priomq, at, func(p *process) error {
			c.nodes, c.processes = append(c.nodes, at.local(plain)), append(c.processes, p)
			return grow(fmt.Sprintf("%s%q, ", peers, listen))
		})
	}
	return grow("")
}

// finding is one row of a table whose rows have different units.
type finding struct{ name, value string }

// clusterCase takes figures from one cluster.
type clusterCase struct {
	name     string
	size     int
	settings string
	measure  func(context.Context, options, cluster) ([]finding, error)
}

func (c clusterCase) String() string { return fmt.Sprintf("%s/%dnodes", c.name, c.size) }

func runClusterCases(ctx context.Context, o options, name, title, keys string, cases []clusterCase) error {
	trials, err := runTrials(ctx, o.onlyPriomq(), 1, cases, func(ctx context.Context, o options, c clusterCase, _ string) (figures []finding, err error) {
		err = withCluster(ctx, o, c.size, c.settings, keys, func(ctx context.Context, nodes cluster) (err error) {
			figures, err = c.measure(ctx, o, nodes)
			return err
		})
		return figures, err
	})
	report := newTable(title, "case", "figure", "measured")
	for _, t := range trials {
		for _, f := range t.result {
			report.add(t.of.String(), f.name, f.value)
		}
	}
	return o.publish(name, report, err)
}
