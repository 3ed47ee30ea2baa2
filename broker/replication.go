package broker

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/priomq/priomq/internal/cluster/replica"
	"github.com/priomq/priomq/internal/cluster/replica/machine"
	"github.com/priomq/priomq/internal/router"
)

func (c Config) validateVoters() error {
	voters := c.Cluster.Voters
	var err error
	switch {
	case len(voters) == 0:
		return nil
	case c.Cluster.Listen == "":
		err = errors.New("voters need a cluster; set cluster.name, cluster.listen and cluster.peers too")
	case len(voters) != 3 && len(voters) != 5:
		err = fmt.Errorf("it names %d nodes; name three, of which one may fail, or five, of which two may", len(voters))
	case c.Storage.Path == none:
		err = errors.New("replication needs a disk on every node; set storage.path to a folder")
	}
	if err != nil {
		return c.source.Errorf("cluster.voters", "%w", err)
	}
	for i, name := range voters {
		if err = validateName(name); err == nil && slices.Contains(voters[:i], name) {
			err = fmt.Errorf("%q is named twice; each voter is another node's cluster.name", name)
		}
		if err != nil {
			return c.source.Errorf(fmt.Sprintf("cluster.voters[%d]", i), "%w", err)
		}
	}
	return nil
}

// checkReplica keeps a node from starting without the sessions that it has replicated.
func (c Config) checkReplica() error {
	folder := filepath.Join(c.Storage.Path, replica.Folder)
	if _, err := os.Stat(folder); err != nil || c.Storage.Path == none || len(c.Cluster.Voters) > 0 {
		return nil //nolint:nilerr // Opening the store reports a folder that cannot be read.
	}
	return fmt.Errorf("%s holds a replicated cluster's sessions, which cannot be served without cluster.voters; "+
		"set that again, or move the folder away to start without those sessions and their messages", folder)
}

// joinReplicated is joinCluster with voters.
func (b *Broker) joinReplicated() (err error) {
	config := b.config
	b.replica, err = replica.Open(replica.Options{
		Name: config.Cluster.Name, Voters: config.Cluster.Voters, Storage: b.storeOptions(),
		Limits:          machine.Limits{Total: int64(config.Storage.MaxSize), Session: int64(config.Storage.MaxSession)},
		OfflineSessions: config.Limits.OfflineSessions, SessionMemory: int64(config.Limits.SessionMemory),
		PacketMemory: b.packetMemory, Node: b.node, Router: b.router, Ledger: b.ledger, Log: b.log,
	})
	if err != nil {
		return err
	}
	b.directory = b.replica
	return b.node.Join(b.replica)
}

func (b *Broker) inventory() router.Inventory {
	if b.replica != nil {
		return b.replica
	}
	return b.router
}

// watchReplica returns a context that ends after ctx, once another node leads, or
// when this node cannot follow the log. The function then tells why it could not.
func (b *Broker) watchReplica(ctx context.Context) (context.Context, func() error) {
	if b.replica == nil {
		return ctx, func() error { return nil }
	}
	serving, stop := context.WithCancel(context.WithoutCancel(ctx))
	var failure error
	go func() {
		defer stop()
		select {
		case <-ctx.Done():
		case failure = <-b.replica.Failed():
		}
		b.replica.HandOver()
	}()
	return serving, func() error { return failure }
}
