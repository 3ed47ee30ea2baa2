package broker

import (
	"context"

	"github.com/priomq/priomq/internal/admin"
	"github.com/priomq/priomq/internal/store"
)

// checkDataFolder does not stop the broker, which needs no disk for clean sessions.
func (b *Broker) checkDataFolder() {
	if err := store.CheckWritable(b.config.Storage.Path); err != nil {
		b.log.Error().Err(err).Msg("persistent sessions and retained messages cannot be stored")
	}
}

func (b *Broker) serveBackups(ctx context.Context) {
	if b.store != nil {
		admin.ServeBackups(ctx, b.store, store.Options{Folder: b.config.Storage.Path}.Path(), b.log)
	}
}
