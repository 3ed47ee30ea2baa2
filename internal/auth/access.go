package auth

import (
	"strings"

	"github.com/priomq/priomq/internal/mqtt/topic"
)

// Access is what one client may do. Nil allows everything.
type Access struct {
	own      *topic.Tree[right] // or nil
	patterns []rule             // with the client's names filled in
	open     bool               // there is no ACL file
	readOnly bool
	granted  *topic.Tree[right] // unless nil, it takes the place of what the file allows
}

// For returns the access of a client. The user is empty if it is anonymous.
func (a *ACL) For(user, client string) *Access {
	if a == nil {
		return nil
	}
	access := &Access{own: a.users[user]}
	if len(a.patterns) == 0 || strings.ContainsAny(user+client, "+#") {
		return access
	}
	names := strings.NewReplacer("%u", user, "%c", client)
	for _, pattern := range a.patterns {
		hasUser, hasClient := strings.Contains(pattern.filter, "%u"), strings.Contains(pattern.filter, "%c")
		filled := names.Replace(pattern.filter)
		// Such a name would reach into another's branch, or into the broker's.
		escapes := hasUser && strings.Contains(user, "/") || hasClient && strings.Contains(client, "/") ||
			strings.HasPrefix(filled, "$") && pattern.filter[0] != '$'
		if (user != "" || !hasUser) && (!escapes || pattern.right == deny) {
			access.patterns = append(access.patterns, rule{filled, pattern.right})
		}
	}
	return access
}

// With returns the access of the same client under a grant, which may be empty.
func (a *Access) With(grant Grant) *Access {
	granted := grant.topics()
	if granted == nil {
		return a
	}
	with := Access{open: true}
	if a != nil {
		with = *a
	}
	with.granted = granted
	return &with
}

// MayRead tells whether the client may be sent a message on a topic.
func (a *Access) MayRead(name string) bool { return a == nil || a.allows(read, name) }

// MayWrite tells whether the client may publish to a topic.
func (a *Access) MayWrite(name string) bool { return a == nil || a.allows(write, name) }

func (a *Access) allows(wanted right, name string) bool {
	found := a.byFile(wanted, name)
	if a.granted != nil {
		found &= deny
		a.granted.Filters(name, func(r right) { found |= r })
	}
	if a.readOnly {
		found &^= write
	}
	return found&(wanted|deny) == wanted
}

// byFile lets the user's own rules decide if they can, and else the patterns.
// Within each, a denial wins.
func (a *Access) byFile(wanted right, name string) (found right) {
	if a.open {
		return wanted
	}
	if a.own != nil {
		a.own.Filters(name, func(r right) { found |= r })
	}
	if found&(wanted|deny) == 0 {
		for _, pattern := range a.patterns {
			if topic.Matches(pattern.filter, name) {
				found |= pattern.right
			}
		}
	}
	return found
}
