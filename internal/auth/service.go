package auth

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"unicode/utf8"

	"golang.org/x/sync/semaphore"

	"github.com/priomq/priomq/internal/mqtt/wire"
)

const (
	mostCalls = 64
	// mostReviews of those are for clients that are connected, so a reload leaves room for new ones.
	mostReviews   = 8
	largestAnswer = 64 << 10

	byService = "http"
)

var noService = &wire.Fault{Code: wire.Unavailable, Reason: "the login service is unavailable; try again later"}

// ByService is the Step in which an HTTP service decides.
type ByService struct {
	Endpoint
	isLevel        func(label string) bool
	calls, reviews *semaphore.Weighted
}

// NewService returns the step. IsLevel tells whether a label names a level.
func NewService(endpoint Endpoint, isLevel func(label string) bool) *ByService {
	return &ByService{endpoint, isLevel, semaphore.NewWeighted(mostCalls), semaphore.NewWeighted(mostReviews)}
}

// Inherit shares the bounds of the step before a reload, whose calls may go on. It precedes any use.
func (b *ByService) Inherit(earlier *ByService) {
	if b != nil && earlier != nil {
		b.calls, b.reviews = earlier.calls, earlier.reviews
	}
}

// Check implements Step. A client that the service has let in stays while the service is unavailable.
func (b *ByService) Check(ctx context.Context, claim Claim) (*Login, *wire.Fault) {
	switch {
	case claim.User == "":
		return nil, nil
	case !utf8.ValidString(claim.Password): // JSON would make different passwords the same
		return nil, wrongPassword
	}
	grant, admitted, err := b.ask(ctx, claim)
	switch {
	case err != nil:
		if b.Failed(err); claim.Earlier != nil && claim.Earlier.Method == byService {
			return claim.Earlier, nil
		}
		return nil, noService
	case !admitted:
		return nil, wrongPassword
	default:
		return &Login{Method: byService, User: claim.User, Grant: grant}, nil
	}
}

func (b *ByService) ask(ctx context.Context, claim Claim) (grant Grant, admitted bool, err error) {
	crowded := errors.New("too many calls wait for it")
	if claim.Earlier != nil {
		if b.reviews.Acquire(ctx, 1) != nil {
			return "", false, crowded
		}
		defer b.reviews.Release(1)
	}
	ctx, cancel := context.WithTimeout(ctx, b.Timeout)
	defer cancel()
	if b.calls.Acquire(ctx, 1) != nil {
		return "", false, crowded
	}
	defer b.calls.Release(1)

	body, _ := json.Marshal(map[string]string{"client": claim.Client, "user": claim.User, "password": claim.Password, "remote": claim.Remote})
	status, answer, err := b.call(ctx, body, largestAnswer)
	if status == http.StatusUnauthorized || status == http.StatusForbidden {
		return "", false, nil
	} else if err != nil {
		return "", false, err
	}
	// Plain text such as "OK" grants nothing. Broken JSON may have been meant to limit the client.
	var offer Offer
	if answer = bytes.TrimSpace(answer); len(answer) > 0 && (answer[0] == '{' || answer[0] == '[') && json.Unmarshal(answer, &offer) != nil {
		return "", false, errors.New("its answer is not a JSON object")
	}
	if grant, err = offer.Grant(b.isLevel); err != nil {
		return "", false, fmt.Errorf("in its answer, %w", err)
	}
	return grant, true, nil
}
