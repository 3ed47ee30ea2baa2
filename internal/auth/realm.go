package auth

import (
	"encoding/json"
	"slices"
)

// Realm is how a login differs from one under the broker's common settings. It is part of the
// login's grant, so it stays with a session that is offline, stored or on another node.
// It names files, not a listener, so listeners with the same files share their sessions.
type Realm struct {
	ACL         string `json:"acl,omitempty"`         // the listener's own access file
	Passwords   string `json:"passwords,omitempty"`   // its own password file, if that has proven the name
	Authorities string `json:"authorities,omitempty"` // those whose certificate it requires
	Unproven    bool   `json:"unproven,omitempty"`    // it has taken the name at its word, which others do not
}

// in returns the same grant in a realm.
func (g Grant) in(realm Realm) Grant {
	fields := g.fields()
	if fields.Realm == realm {
		return g
	}
	if fields.Realm = realm; fields == (grantFields{}) {
		return ""
	}
	encoded, _ := json.Marshal(fields) // it holds only text
	return Grant(encoded)
}

// Realms is what the listeners have now. A session may be from a time when they had other files.
type Realms struct {
	Listeners []Realm
	// ACLs holds the listeners' own access files, by Realm.ACL.
	ACLs map[string]*ACL
	// Provers holds the Realm.Passwords of all logins that prove a name.
	Provers []string
}

// Outdated tells whether a listener, counted from 1, now has another access file than when it gave a grant.
func (r Realms) Outdated(listener int, grant Grant) bool {
	return listener > 0 && listener <= len(r.Listeners) && r.Listeners[listener-1].ACL != grant.fields().Realm.ACL
}

// Access returns what a login may do, by its listener's access file or else the common one.
// If that file is out of use, its session may publish nothing but keeps all its messages,
// which the rules of the next login then sift. So no connection may have such an access.
func (r Realms) Access(common *ACL, user, client string, grant Grant) *Access {
	name := grant.fields().Realm.ACL
	if name == "" {
		return common.For(user, client)
	}
	if acl, known := r.ACLs[name]; known {
		return acl.For(user, client)
	}
	return &Access{open: true, readOnly: true}
}

// SameOwner tells whether a login stands for the one that left a session, given that both have the user's
// name. A file that is out of use makes no difference, so renaming one ends no session.
func (r Realms) SameOwner(user string, session, login Grant) bool {
	if session == login {
		return true
	}
	was, is := session.fields().Realm, login.fields().Realm
	switch {
	case was.Authorities != "" && was.Authorities != is.Authorities &&
		slices.ContainsFunc(r.Listeners, func(l Realm) bool { return l.Authorities == was.Authorities }):
		return false
	case len(r.Provers) > 0 && was.Unproven != is.Unproven:
		return false
	case len(r.Provers) == 0 || user == "" || is.Unproven: // only their rights tell such clients apart
		return was.ACL == is.ACL || !slices.ContainsFunc(r.Listeners, func(l Realm) bool { return l.ACL == was.ACL })
	default:
		return was.Passwords == is.Passwords || !slices.Contains(r.Provers, was.Passwords)
	}
}

// SameRealm tells whether two logins were checked by the same files.
func (g Grant) SameRealm(other Grant) bool { return g.fields().Realm == other.fields().Realm }
