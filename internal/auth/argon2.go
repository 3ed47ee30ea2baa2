package auth

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"strings"

	"golang.org/x/crypto/argon2"
	"golang.org/x/sync/semaphore"
)

// These bound what an argon2id hash can make a login take. Memory is in KiB, as in the hash.
const (
	mostArgon2Memory = 256 << 10
	mostArgon2Work   = 4 << 20 // memory times passes
	mostArgon2Lanes  = 16
)

// argon2Memory is shared by all checks, as the gate admits more of them the more processors there are.
var argon2Memory = semaphore.NewWeighted(mostArgon2Memory)

// parseArgon2 reads what follows $argon2id$: v=19$m=MEMORY,t=PASSES,p=LANES$SALT$DIGEST.
func parseArgon2(fields []string) (h hash, err error) {
	const costs, shortestDigest = "m=%d,t=%d,p=%d", 4
	if len(fields) != 4 {
		return h, errDamagedHash
	}
	if fields[0] != "v=19" {
		return h, errors.New("only version 19 of argon2id is known; set the password again with priomq passwd")
	}
	h.scheme = argon2id
	_, err = fmt.Sscanf(fields[1], costs, &h.memory, &h.rounds, &h.lanes)
	salt, saltErr := base64.RawStdEncoding.DecodeString(strings.TrimRight(fields[2], "="))
	digest, digestErr := base64.RawStdEncoding.DecodeString(strings.TrimRight(fields[3], "="))
	switch {
	case errors.Join(err, saltErr, digestErr) != nil || fields[1] != fmt.Sprintf(costs, h.memory, h.rounds, h.lanes),
		h.rounds < 1 || h.lanes < 1 || h.memory < 8*uint32(h.lanes) || len(digest) < shortestDigest:
		return h, errDamagedHash
	case h.memory > mostArgon2Memory || h.lanes > mostArgon2Lanes:
		return h, errors.New("the hash would take over 256 MiB or 16 threads to check; set the password again with priomq passwd")
	case h.rounds > int(mostArgon2Work/h.memory):
		return h, errSlowHash
	}
	h.salt, h.digest = string(salt), string(digest)
	return h, nil
}

func (h hash) argon2Digest(password string) []byte {
	// The wait is for the few checks that are through the gate, and cannot fail.
	_ = argon2Memory.Acquire(context.Background(), int64(h.memory))
	defer argon2Memory.Release(int64(h.memory))
	return argon2.IDKey([]byte(password), []byte(h.salt), uint32(h.rounds), h.memory, h.lanes, uint32(len(h.digest))) //nolint:gosec // Bounded when read.
}
