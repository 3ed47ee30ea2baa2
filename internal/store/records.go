package store

import (
	"bytes"
	"strconv"

	"go.etcd.io/bbolt"
)

// bbolt writes a changed page whole, and keeps at least two records on each, however large.
// So since format 2 a record that is larger than a page lies apart: its key names a
// nested bucket, which has pages of its own and holds the value under apartKey.
var apartKey = []byte("v")

const (
	// Format 1 has large records among the others. A queued message is written once and
	// seldom has a neighbour that changes, so it is worth moving only from this size.
	moveQueuedFrom = 64 << 10
	// moveStep bounds the bytes that one commit moves, so that no acknowledgement waits long.
	moveStep = 1 << 20
)

// valueAt returns a record's sealed value, given what a cursor or Get found at its key.
func valueAt(bucket *bbolt.Bucket, key, found []byte) []byte {
	if found != nil {
		return found
	}
	if apart := bucket.Bucket(key); apart != nil {
		return apart.Get(apartKey)
	}
	return nil
}

// getter returns a function that fetches a record's sealed value, or nil.
func getter(bucket *bbolt.Bucket) func(key []byte) []byte {
	return func(key []byte) []byte { return valueAt(bucket, key, bucket.Get(key)) }
}

// putRecord adds or replaces a record. The format is raised with the first record that
// needs it, in the same transaction, so a kill leaves a whole store of one format or the other.
func putRecord(bucket *bbolt.Bucket, key, sealed []byte) error {
	large := len(sealed) > pageSizeOf(bucket)
	if large || hasGrant(key, sealed) || isMark(key) || isAnnotation(key) {
		if err := raiseFormat(bucket); err != nil {
			return err
		}
	}
	if !large {
		err := bucket.Put(key, sealed)
		if err != nil && bucket.DeleteBucket(key) == nil { // it was large until now
			err = bucket.Put(key, sealed)
		}
		return err
	}
	apart, err := bucket.CreateBucketIfNotExists(key)
	if err != nil && bucket.Delete(key) == nil { // it was small until now
		apart, err = bucket.CreateBucket(key)
	}
	if err != nil {
		return err
	}
	return apart.Put(apartKey, sealed)
}

func raiseFormat(bucket *bbolt.Bucket) error {
	if present := []byte(strconv.Itoa(format)); !bytes.Equal(bucket.Get([]byte(formatKey)), present) {
		return bucket.Put([]byte(formatKey), present)
	}
	return nil
}

// deleteRecord removes a record, if there is one.
func deleteRecord(bucket *bbolt.Bucket, key []byte) error {
	err := bucket.Delete(key)
	if err != nil && bucket.Bucket(key) != nil {
		return bucket.DeleteBucket(key)
	}
	return err
}

// misplaced tells whether a record that a cursor found should be moved apart.
func misplaced(key, found []byte, pageSize int) bool {
	return len(found) > pageSize && (len(found) >= moveQueuedFrom || key[0] != kindPayload && !isEntry(key))
}

// moveApart moves some records that format 1 left among the others, and returns the keys of the rest.
func moveApart(bucket *bbolt.Bucket, keys [][]byte) ([][]byte, error) {
	for moved := 0; len(keys) > 0 && moved < moveStep; keys = keys[1:] {
		if sealed := bucket.Get(keys[0]); misplaced(keys[0], sealed, pageSizeOf(bucket)) {
			if err := putRecord(bucket, keys[0], bytes.Clone(sealed)); err != nil {
				return nil, err
			}
			moved += len(sealed)
		}
	}
	return keys, nil
}

func pageSizeOf(bucket *bbolt.Bucket) int { return bucket.Tx().DB().Info().PageSize }
