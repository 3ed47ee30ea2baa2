package auth

import (
	"context"
	"crypto/x509"
	"time"

	"github.com/priomq/priomq/internal/auth/certs"
	"github.com/priomq/priomq/internal/mqtt/wire"
)

// ByCertificate is the Step that checks a client certificate.
type ByCertificate struct {
	Authorities *x509.CertPool
	Revocations *certs.Revocations
	// Required refuses a client that shows none.
	Required bool
	// User finds the user's name in it. If User is nil, a good certificate leaves the login to later steps.
	User func(*x509.Certificate) string
	Gate *Gate
}

// Check verifies the chain again, as the settings may have been reloaded since TLS did.
func (b ByCertificate) Check(ctx context.Context, claim Claim) (*Login, *wire.Fault) {
	if len(claim.Chain) == 0 {
		if b.Required {
			return nil, &wire.Fault{Code: wire.NotAuthorized, Reason: "this listener needs a client certificate"}
		}
		return nil, nil
	}
	var untrusted, revoked error
	// In its turn, as a reload has every client checked at once.
	late := b.Gate.Do(ctx, func() {
		var chains [][]*x509.Certificate
		chains, untrusted = certs.Verify(claim.Chain, b.Authorities, x509.ExtKeyUsageClientAuth)
		revoked = b.Revocations.Check(chains, time.Now())
	})
	switch {
	case late != nil:
		return nil, tooManyLogins
	case untrusted != nil:
		return nil, &wire.Fault{Code: wire.NotAuthorized, Reason: "the client certificate has expired, or is not from a trusted authority"}
	case revoked != nil:
		return nil, &wire.Fault{Code: wire.NotAuthorized, Reason: revoked.Error()}
	case b.User == nil:
		return nil, nil
	}
	user := b.User(claim.Chain[0])
	if user == "" {
		return nil, &wire.Fault{Code: wire.BadLogin, Reason: "the client certificate has no Common Name to be the user"}
	}
	return &Login{Method: "certificate", User: user}, nil
}
