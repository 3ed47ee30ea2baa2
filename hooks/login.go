package hooks

import (
	"context"
	"time"

	"github.com/priomq/priomq/classify"
	"github.com/priomq/priomq/internal/auth"
	"github.com/priomq/priomq/internal/mqtt/wire"
)

// reviewTime bounds the wait of a login that is checked again after a reload.
const reviewTime = 10 * time.Minute

// Rules are the settings that can change while clients are connected.
type Rules struct {
	Classifier *classify.Classifier
	Doors      []auth.Door // by listener
	Listeners  []string    // their URLs, which hooks are shown
}

type rules struct {
	Rules
	inForce context.Context
	repeal  context.CancelFunc
}

// SetRules must be called before Serve. Later calls disconnect the clients that
// the new rules would not let in.
func (e *Engine) SetRules(r Rules) {
	next := &rules{Rules: r}
	next.inForce, next.repeal = context.WithCancel(context.Background())
	if old := e.rules.Swap(next); old != nil {
		old.repeal()
	}
}

// logIn finds out who the client is.
func (c *conn) logIn(claim auth.Claim) (auth.Grant, *wire.Fault) {
	ctx, cancel := context.WithDeadline(c.serving, c.link.ConnectBy)
	defer cancel()
	r := c.engine.rules.Load()
	login, refusal := c.door(r).Admit(ctx, claim)
	if refusal != nil {
		c.engine.options.Ledger.LoginFailures.Add(1)
		return "", refusal
	}
	c.user, c.maxLevel, claim.Earlier = login.User, login.Grant.MaxLevel(), &login
	c.reviewAfter(r, claim)
	return login.Grant, nil
}

var loginExpired = &wire.Fault{Code: wire.NotAuthorized, Reason: "the token has expired; connect with a new one"}

// reviewAfter has the login checked again when the rules change, and ends the connection when it expires.
func (c *conn) reviewAfter(r *rules, claim auth.Claim) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.fault != nil {
		return
	}
	c.cancelReview = context.AfterFunc(r.inForce, func() { c.review(claim) })
	if until := claim.Earlier.Until; !until.IsZero() && c.loginLimit == nil {
		c.loginLimit = time.AfterFunc(time.Until(until), func() { c.kick(loginExpired) })
	}
}

// endLogin stops what reviewAfter began. The caller holds mu.
func (c *conn) endLogin() {
	if c.cancelReview != nil {
		c.cancelReview()
	}
	if c.loginLimit != nil {
		c.loginLimit.Stop()
	}
}

// review holds a connected client to the rules that are now in force.
func (c *conn) review(claim auth.Claim) {
	ctx, cancel := context.WithTimeout(c.serving, reviewTime)
	defer cancel()
	r := c.engine.rules.Load()
	switch login, refusal := c.door(r).Admit(ctx, claim); {
	case refusal != nil:
		c.kick(&wire.Fault{Code: wire.NotAuthorized, Reason: "the login no longer holds: " + refusal.Reason})
	case login.User != claim.Earlier.User:
		c.kick(&wire.Fault{Code: wire.NotAuthorized, Reason: "the login now stands for another user; connect again"})
	case login.Grant != claim.Earlier.Grant:
		c.kick(&wire.Fault{Code: wire.NotAuthorized, Reason: "the login now gives other rights; connect again"})
	default:
		claim.Earlier = &login
		c.reviewAfter(r, claim)
	}
}
