// Package auth decides who may connect, and what each client may read and write.
// It reads Mosquitto's password and ACL files, with Mosquitto's meaning.
package auth

import (
	"context"
	"crypto/x509"
	"time"

	"github.com/priomq/priomq/internal/mqtt/wire"
)

// Claim is what a client shows when it connects.
type Claim struct {
	Client, Remote string
	User, Password string
	Chain          []*x509.Certificate // whose key TLS has seen it use; its own comes first
	// Earlier is the client's login, if it is connected and is checked again after a reload.
	Earlier *Login
}

// Login is what a claim proves.
type Login struct {
	Method string // names the step that made it; empty for an anonymous client
	User   string
	Grant  Grant
	Until  time.Time // when the connection must end, unless zero
}

// Step is one way to log in. It is safe for concurrent use.
type Step interface {
	// Check returns a login, or a refusal, or neither if the claim shows nothing of its kind.
	// Any refusal but Unknown is final. Check gives up when ctx ends.
	Check(ctx context.Context, claim Claim) (*Login, *wire.Fault)
}

var (
	// Unknown is the refusal of a step that does not know the client. A later step may.
	Unknown = &wire.Fault{Code: wire.BadLogin, Reason: "wrong user name or password"}

	// wrongPassword reads as Unknown does, so that it does not tell which users exist.
	wrongPassword = &wire.Fault{Code: Unknown.Code, Reason: Unknown.Reason}
	tooManyLogins = &wire.Fault{Code: wire.Busy, Reason: "too many logins are waiting; try again later"}
)

// Chain is a Step that tries others in order, until one lets the client in or refuses it for good.
type Chain []Step

// Check implements Step.
func (c Chain) Check(ctx context.Context, claim Claim) (_ *Login, unknown *wire.Fault) {
	for _, step := range c {
		switch login, refusal := step.Check(ctx, claim); {
		case refusal == Unknown:
			unknown = refusal
		case refusal != nil:
			return nil, refusal
		case login != nil:
			return login, nil
		}
	}
	return nil, unknown
}

// Door is what one listener asks of its clients.
type Door struct {
	Steps Chain
	// Anonymous lets in a client that shows nothing to any step.
	Anonymous bool
	// Needs tells such a client what it lacks otherwise, as in "a client certificate".
	Needs string
	// TakesNames is set when no listener has a way to prove a name, so that none
	// can be stolen by claiming it, or when Realm is Unproven.
	TakesNames bool
	Realm      Realm
}

// Admit returns what a claim proves. An anonymous client has no user.
func (d *Door) Admit(ctx context.Context, claim Claim) (Login, *wire.Fault) {
	login, refusal := d.identify(ctx, claim)
	realm := d.Realm
	if login.Method != "password" {
		realm.Passwords = ""
	}
	realm.Unproven = realm.Unproven && login.Method == "" && login.User != ""
	login.Grant = login.Grant.in(realm)
	return login, refusal
}

func (d *Door) identify(ctx context.Context, claim Claim) (Login, *wire.Fault) {
	switch login, refusal := d.Steps.Check(ctx, claim); {
	case refusal != nil:
		return Login{}, refusal
	case login != nil:
		return *login, nil
	case !d.Anonymous:
		return Login{}, &wire.Fault{Code: wire.NotAuthorized, Reason: "this listener needs " + d.Needs}
	case d.TakesNames:
		return Login{User: claim.User}, nil
	default:
		return Login{}, nil
	}
}
