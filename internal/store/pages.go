package store

import (
	"os"

	"go.etcd.io/bbolt"

	"github.com/priomq/priomq/internal/store/boltfile"
)

// checkPages finds the damage that bbolt passes over or crashes on, and must come before
// bbolt opens a file for writing. One torn header page is no damage: a power cut can leave that.
func checkPages(path string) (tornHeader bool, err error) {
	err = walk(path, boltfile.Visitor{}, func(tree *boltfile.Tree) error {
		if tornHeader = tree.TornHeader; len(tree.Flaws) > 0 {
			return tree.Flaws[0].Err
		}
		return nil
	})
	return tornHeader, err
}

// checkLinks must come before bbolt searches for some sorted keys in a file that may have decayed since the start.
func checkLinks(bucket *bbolt.Bucket, keys ...string) error {
	tx := bucket.Tx()
	file, err := os.Open(tx.DB().Path())
	if err != nil {
		return nil //nolint:nilerr // A lack of descriptors must not stop commits, which need none.
	}
	defer func() { _ = file.Close() }()
	return boltfile.FindLoop(file, pageSizeOf(bucket), tx.Size(), uint64(bucket.Root()), keys)
}

// walk goes through a file, and keeps it open for what is to be done then.
func walk(path string, visitor boltfile.Visitor, then func(*boltfile.Tree) error) error {
	file, err := os.Open(path) //nolint:gosec // The operator names the folder.
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	return then(boltfile.Walk(file, info.Size(), visitor))
}
