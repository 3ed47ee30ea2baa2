package replica

import (
	"errors"
	"path/filepath"

	"github.com/priomq/priomq/internal/cluster/replica/consensus"
	"github.com/priomq/priomq/internal/store"
)

// StoreOptions returns those of the replica's store, given the node's own. That store is never
// repaired record by record: it would then differ from the other nodes' copies.
func StoreOptions(own store.Options) store.Options {
	own.Folder, own.Repair, own.Committed = filepath.Join(own.Folder, Folder), false, nil
	return own
}

// StoredBytes returns the size of the data in this node's copy, without the log. It is 0 while another copy replaces that.
func (r *Replica) StoredBytes() int64 {
	s := &r.state
	if !s.mu.TryRLock() {
		return 0
	}
	defer s.mu.RUnlock()
	if s.disk == nil {
		return 0
	}
	return s.disk.Size()
}

// Healthy tells whether the disk takes the log.
func (r *Replica) Healthy() bool { return r.log.Healthy() }

func isDamage(err error) bool { return store.IsDamage(err) || errors.Is(err, consensus.ErrDamaged) }

// startBlank is Open for a node whose part is damaged.
func startBlank(options Options, damage error) (*Replica, error) {
	kept, err := store.SetAside(StoreOptions(options.Storage).Folder, true)
	if err != nil {
		return nil, errors.Join(damage, err)
	}
	options.Log.Error().Err(damage).Str("old_folder", kept).Msg("the replica is damaged, and was moved aside; this node catches up from the others")
	options.Storage.Repair = false
	return Open(options)
}
