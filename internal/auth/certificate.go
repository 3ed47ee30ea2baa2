package auth

import (
	"context"
	"crypto/x509"

	"github.com/priomq/priomq/internal/auth/certs"
	"github.com/priomq/priomq/internal/mqtt/wire"
)

// ByCertificate is the Step in which a client certificate names the user.
type ByCertificate struct {
	Authorities *x509.CertPool
	Gate        *Gate
}

// Check verifies the chain again, as the authorities may have been reloaded since TLS did.
func (b ByCertificate) Check(ctx context.Context, claim Claim) (*Login, *wire.Fault) {
	if len(claim.Chain) == 0 {
		return nil, nil
	}
	var err error
	// In its turn, as a reload has every client checked at once.
	late := b.Gate.Do(ctx, func() { err = certs.Verify(claim.Chain, b.Authorities, x509.ExtKeyUsageClientAuth) })
	switch user := claim.Chain[0].Subject.CommonName; {
	case late != nil:
		return nil, tooManyLogins
	case err != nil:
		return nil, &wire.Fault{Code: wire.NotAuthorized, Reason: "the client certificate has expired, or is not from a trusted authority"}
	case user == "":
		return nil, &wire.Fault{Code: wire.BadLogin, Reason: "the client certificate has no Common Name to be the user"}
	default:
		return &Login{Method: "certificate", User: user}, nil
	}
}
