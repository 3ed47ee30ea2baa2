package store

import (
	"os"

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
