package upkeep

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/priomq/priomq/internal/cluster/replica"
	"github.com/priomq/priomq/internal/store"
)

// Work is what a command does to one store.
type Work func(store.Options, io.Writer) error

// AndReplica does one thing to a broker's own store, and another to its replica if it has one.
func AndReplica(own, replicated Work) Work {
	return func(options store.Options, out io.Writer) error {
		failure := own(options, out)
		if errors.Is(failure, store.ErrInUse) || !hasReplica(options) {
			return failure
		}
		if errors.Is(failure, store.ErrNoStore) {
			failure = nil
		}
		return errors.Join(failure, replicated(replica.StoreOptions(options), out))
	}
}

func hasReplica(own store.Options) bool {
	_, err := os.Stat(replica.StoreOptions(own).Path())
	return err == nil
}

// RepairReplica moves a damaged replica aside. The other nodes have all of it, and a mended copy would differ from theirs.
func RepairReplica(options store.Options, out io.Writer) error {
	report, err := store.Check(options)
	if err != nil {
		return err
	}
	if list(out, report); report.Count == 0 {
		fmt.Fprintf(out, "%s is sound, and was left as it is: %s\n", options.Path(), contents(report))
		return nil
	}
	kept, err := store.SetAside(options.Folder, false)
	if err == nil {
		fmt.Fprintf(out, "%s is damaged, and was moved to %s\nthis node catches up from the others when it starts\n", options.Folder, kept)
	}
	return err
}
