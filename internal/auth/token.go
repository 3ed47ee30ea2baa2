package auth

import (
	"context"
	"errors"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/priomq/priomq/internal/mqtt/wire"
)

// clockSkew is how long before its nbf a token is taken, as its issuer's clock may be ahead.
const clockSkew = 5 * time.Second

var errNoKey = errors.New("no key fits")

// ByToken is the Step in which the password is a JWT, whose subject is the user.
type ByToken struct {
	Keys             Keys    // unless there is a KeySet
	KeySet           *KeySet // or nil
	Issuer, Audience string  // each is checked unless it is empty
	IsLevel          func(label string) bool
	Gate             *Gate
}

type tokenClaims struct {
	jwt.RegisteredClaims
	Offer
}

// Check implements Step. Its verdict on a password that has the form of a token is final.
func (b *ByToken) Check(ctx context.Context, claim Claim) (*Login, *wire.Fault) {
	switch {
	case claim.User == "" && claim.Password == "":
		return nil, nil
	case !isToken(claim.Password):
		return nil, Unknown
	}
	keys := b.Keys
	if b.KeySet != nil {
		keys = b.KeySet.current(ctx)
		if len(keys) == 0 {
			return nil, noKeys
		}
	}
	login, refusal := b.verify(ctx, claim.Password, keys)
	if refusal != badSignature || b.KeySet == nil {
		return login, refusal
	}
	keys, fetched := b.KeySet.refresh(ctx) // the issuer may have a new key
	if !fetched {
		return nil, noKeys
	}
	return b.verify(ctx, claim.Password, keys)
}

// isToken tells whether a password has three parts, of which the first names an algorithm.
func isToken(password string) bool {
	header, _, _ := strings.Cut(password, ".")
	if strings.Count(password, ".") != 2 {
		return false
	}
	text, err := jwt.NewParser().DecodeSegment(header)
	return err == nil && strings.Contains(string(text), `"alg"`)
}

func badToken(problem string) *wire.Fault {
	return &wire.Fault{Code: wire.BadLogin, Reason: "the token " + problem}
}

var (
	badSignature = badToken("is not signed with a key of auth.jwt, by an algorithm that fits the key")
	noKeys       = &wire.Fault{Code: wire.Unavailable, Reason: "the keys for tokens cannot be fetched; try again later"}
)

func (b *ByToken) verify(ctx context.Context, text string, keys Keys) (*Login, *wire.Fault) {
	options := []jwt.ParserOption{jwt.WithLeeway(clockSkew), jwt.WithIssuer(b.Issuer)}
	if b.Audience != "" {
		options = append(options, jwt.WithAudience(b.Audience))
	}
	var claims tokenClaims
	var token *jwt.Token
	var err error
	if b.Gate.Do(ctx, func() { token, err = jwt.ParseWithClaims(text, &claims, keys.fitting, options...) }) != nil {
		return nil, tooManyLogins
	}
	login := &Login{Method: "jwt", User: claims.Subject}
	if claims.ExpiresAt != nil {
		login.Until = claims.ExpiresAt.Time
	}
	switch {
	case errors.Is(err, jwt.ErrTokenMalformed):
		return nil, badToken("is damaged, or has a claim of the wrong type")
	case err != nil && !errors.Is(err, jwt.ErrTokenInvalidClaims):
		return nil, badSignature
	case claims.ExpiresAt != nil && !time.Now().Before(login.Until): // with no leeway
		return nil, badToken("has expired")
	case errors.Is(err, jwt.ErrTokenNotValidYet):
		return nil, badToken("is not valid yet; check the clocks")
	case err != nil && b.Issuer != "" && claims.Issuer != b.Issuer:
		return nil, badToken("is not from auth.jwt.issuer")
	case err != nil:
		return nil, badToken("is not for auth.jwt.audience")
	case token.Header["crit"] != nil:
		return nil, badToken("has a crit header, and no extension is supported")
	case login.User == "" || len(login.User) > math.MaxUint16 || wire.HasControls(login.User):
		return nil, badToken("has no sub that can be a user name")
	}
	if login.Grant, err = claims.Grant(b.IsLevel); err != nil {
		return nil, badToken("has a bad claim: " + err.Error())
	}
	return login, nil
}

// fitting returns the keys that may have signed a token. So a token cannot choose an algorithm that its key is not for.
func (k Keys) fitting(token *jwt.Token) (any, error) {
	id, _ := token.Header["kid"].(string)
	var set jwt.VerificationKeySet
	for _, key := range k {
		if (id == "" || key.id == "" || id == key.id) && slices.Contains(key.algorithms, token.Method.Alg()) {
			set.Keys = append(set.Keys, key.material)
		}
	}
	if len(set.Keys) == 0 {
		return nil, errNoKey
	}
	return set, nil
}
