package auth

import (
	"crypto/pbkdf2"
	"crypto/rand"
	"crypto/sha512"
	"crypto/subtle"
	"encoding/base64"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"golang.org/x/crypto/bcrypt"
)

// These bound the time that one line of the file can make a login take.
const (
	mostIterations = 10_000_000
	mostBcryptCost = 17
)

const (
	// newIterations take about 10 ms, which a whole fleet pays after a restart.
	newIterations = 20_000
	// newSaltSize is the only one that Mosquitto 2.0 reads.
	newSaltSize = 12
)

var (
	errDamagedHash = errors.New("the password hash is damaged; set the password again with priomq passwd")
	errSlowHash    = errors.New("the hash would take many seconds to check; set the password again with priomq passwd")
)

// A Hasher turns a password into its form in a password file.
type Hasher func(password string) (string, error)

// HashPBKDF2 is the Hasher for $7$, which Mosquitto reads too.
func HashPBKDF2(password string) (string, error) {
	salt := make([]byte, newSaltSize)
	rand.Read(salt)
	digest, err := pbkdf2.Key(sha512.New, password, salt, newIterations, sha512.Size)
	encode := base64.StdEncoding.EncodeToString
	return fmt.Sprintf("$7$%d$%s$%s", newIterations, encode(salt), encode(digest)), err
}

// HashBcrypt is the Hasher for bcrypt.
func HashBcrypt(password string) (string, error) {
	text, err := bcrypt.GenerateFromPassword([]byte(password), bcrypt.DefaultCost)
	if errors.Is(err, bcrypt.ErrPasswordTooLong) {
		return "", errors.New("bcrypt takes at most 72 bytes; choose a shorter password, or the default hash")
	}
	return string(text), err
}

type scheme int

const (
	saltedSHA512 scheme = iota // $6$SALT$DIGEST
	pbkdf2SHA512               // $7$ITERATIONS$SALT$DIGEST
	bcryptHash                 // $2a$, $2b$ or $2y$
	argon2id                   // $argon2id$
)

// effort is the same for hashes that take the same time to check.
type effort struct {
	scheme scheme
	rounds int
	memory uint32 // of argon2id, in KiB
	lanes  uint8  // of argon2id
}

// hash is one stored password.
type hash struct {
	effort
	salt, digest string
}

// parseHash never quotes its input, which may be a password.
func parseHash(text string) (h hash, err error) {
	fields := strings.Split(text, "$")
	switch {
	case len(fields) < 3 || fields[0] != "":
		return h, errors.New("the password is not hashed; set it with priomq passwd")
	case fields[1] == "argon2id":
		return parseArgon2(fields[2:])
	case fields[1] == "2a" || fields[1] == "2b" || fields[1] == "2y":
		const length = 60
		cost, err := bcrypt.Cost([]byte(text))
		if err != nil || len(text) != length {
			return h, errDamagedHash
		}
		h = hash{effort: effort{scheme: bcryptHash, rounds: cost}, digest: text}
	case fields[1] == "6" && len(fields) == 4:
		h.scheme = saltedSHA512
	case fields[1] == "7" && len(fields) == 5:
		if h.rounds, err = strconv.Atoi(fields[2]); err != nil || h.rounds < 1 {
			return h, errDamagedHash
		}
		h.scheme = pbkdf2SHA512
	case fields[1] == "6" || fields[1] == "7":
		return h, errDamagedHash
	default:
		return h, errors.New("this kind of hash is not known; use $6$, $7$, bcrypt or argon2id, or set the password again with priomq passwd")
	}
	if h.rounds > mostIterations || h.scheme == bcryptHash && h.rounds > mostBcryptCost {
		return h, errSlowHash
	}
	if h.scheme == bcryptHash {
		return h, nil
	}
	salt, saltErr := base64.StdEncoding.DecodeString(fields[len(fields)-2])
	digest, digestErr := base64.StdEncoding.DecodeString(fields[len(fields)-1])
	if saltErr != nil || digestErr != nil || len(digest) != sha512.Size {
		return h, errDamagedHash
	}
	h.salt, h.digest = string(salt), string(digest)
	return h, nil
}

func (h hash) matches(password string) bool {
	var digest []byte
	switch h.scheme {
	case bcryptHash:
		return bcrypt.CompareHashAndPassword([]byte(h.digest), []byte(password)) == nil
	case pbkdf2SHA512:
		digest, _ = pbkdf2.Key(sha512.New, password, []byte(h.salt), h.rounds, sha512.Size) // nil matches nothing
	case argon2id:
		digest = h.argon2Digest(password)
	case saltedSHA512:
		sum := sha512.Sum512([]byte(password + h.salt))
		digest = sum[:]
	}
	return subtle.ConstantTimeCompare(digest, []byte(h.digest)) == 1
}
