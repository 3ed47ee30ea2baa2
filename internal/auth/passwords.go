package auth

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"

	"github.com/priomq/priomq/internal/mqtt/wire"
)

// Passwords is a password file in Mosquitto's format. It is safe for concurrent use.
type Passwords struct {
	users  map[string]*account
	decoys map[effort]hash // one hash of each effort in the file
	pepper string
}

type account struct {
	hash
	// proven is a quick digest of the password, once that has matched. With it a
	// fleet reconnects without waiting behind a storm of wrong passwords.
	proven atomic.Pointer[[sha256.Size]byte]
}

// ReadPasswords reads a password file.
func ReadPasswords(path string) (*Passwords, error) {
	p := &Passwords{users: map[string]*account{}, decoys: map[effort]hash{}, pepper: rand.Text()}
	return p, readLines(path, p.add)
}

// Has tells whether the file has a user.
func (p *Passwords) Has(user string) bool { return p.users[user] != nil }

func (p *Passwords) add(line string) error {
	user, text, found := strings.Cut(line, ":")
	if user = strings.TrimSpace(user); !found || user == "" {
		return errors.New("expected USER:HASH; add users with priomq passwd")
	}
	if p.users[user] != nil {
		return fmt.Errorf("user %.60q is listed twice; remove one of the lines", user)
	}
	text, _, _ = strings.Cut(text, ":") // Mosquitto ignores a third field
	h, err := parseHash(strings.TrimSpace(text))
	if err != nil {
		return err
	}
	p.users[user], p.decoys[h.effort] = &account{hash: h}, h
	return nil
}

// ByPassword is the Step in which a password file decides on the users that it lists.
type ByPassword struct {
	Passwords *Passwords
	Gate      *Gate
}

// Check implements Step.
func (b ByPassword) Check(ctx context.Context, claim Claim) (*Login, *wire.Fault) {
	if claim.User == "" {
		return nil, nil
	}
	switch ok, err := b.Passwords.check(ctx, b.Gate, claim.User, claim.Password); {
	case err != nil:
		return nil, tooManyLogins
	case ok:
		return &Login{Method: "password", User: claim.User}, nil
	case !b.Passwords.Has(claim.User):
		return nil, Unknown
	default:
		return nil, wrongPassword
	}
}

// check tells whether a password is the user's. Every refusal does the same work,
// one hash of each effort, so its time does not tell which users exist.
func (p *Passwords) check(ctx context.Context, gate *Gate, user, password string) (ok bool, err error) {
	// An entry that was made from an empty string admits nobody. PBKDF2 and bcrypt
	// pad with zero bytes, so a password of those would match it too.
	if password == "" || password[0] == 0 {
		return false, nil
	}
	known, quick := p.users[user], sha256.Sum256([]byte(p.pepper+password))
	if known.remembers(quick) {
		return true, nil
	}
	err = gate.Do(ctx, func() {
		if ok = known.remembers(quick) || known != nil && known.matches(password); ok {
			known.proven.Store(&quick)
			return
		}
		for effort, decoy := range p.decoys {
			if known == nil || effort != known.effort {
				decoy.matches(password)
			}
		}
	})
	return ok, err
}

func (a *account) remembers(quick [sha256.Size]byte) bool {
	if a == nil {
		return false
	}
	proven := a.proven.Load()
	return proven != nil && subtle.ConstantTimeCompare(proven[:], quick[:]) == 1
}

// Inherit takes over what an earlier reading of the file has proven, where the
// hash is still the same.
func (p *Passwords) Inherit(earlier *Passwords) {
	if p == nil || earlier == nil {
		return
	}
	p.pepper = earlier.pepper
	for user, known := range p.users {
		if old := earlier.users[user]; old != nil && old.hash == known.hash {
			known.proven.Store(old.proven.Load())
		}
	}
}
