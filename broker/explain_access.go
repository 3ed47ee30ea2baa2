package broker

import (
	"fmt"

	"github.com/priomq/priomq/classify"
	"github.com/priomq/priomq/internal/auth"
	"github.com/priomq/priomq/internal/mqtt/topic"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/router"
)

// explainLogin returns who a client that gives a user name is on a listener, if it has the right
// password, token or certificate. refusal says why it cannot connect, and notes what a file cannot tell.
func (c Config) explainLogin(l Listener, name string) (user, refusal, notes string, err error) {
	settings := c.authOf(l)
	grants := settings.JWT != JWT{} || settings.HTTP.URL != ""
	switch {
	case name == "" && !c.admitsAnonymous(l):
		return "", "the listener admits no anonymous client; name a user with --user", "", nil
	case name == "":
		return "", "", "", nil
	case !c.hasLogin(l) && c.provesNames() && !c.realmOf(l).Unproven:
		return "", "", fact("note", "the listener checks no logins, so the client counts as anonymous"), nil
	case grants:
		return name, "", fact("note", "a token or the login service may give other topics and another max_level"), nil
	case settings.PasswordFile != "" && !l.TLS.namesUsers():
		passwords, err := auth.ReadPasswords(settings.PasswordFile)
		if err != nil {
			return "", "", "", err
		}
		if !passwords.Has(name) {
			refusal = fmt.Sprintf("%s has no user %q", settings.PasswordFile, name)
		}
	}
	return name, refusal, "", nil
}

// explainAccess tells whether a connected client may publish a message, and be sent it.
func (c Config) explainAccess(l Listener, m classify.Message) (text string, err error) {
	var acl *auth.ACL
	file := c.authOf(l).ACLFile
	if file != "" {
		if acl, err = auth.ReadACL(file); err != nil {
			return "", err
		}
	}
	byFile := func(allowed bool) string {
		switch {
		case file == "":
			return "allowed, as there is no ACL file"
		case allowed:
			return "allowed by " + file
		default:
			return "denied by " + file
		}
	}
	access := acl.For(m.User, m.Client)
	publish := byFile(access.MayWrite(m.Topic))
	switch {
	case router.ClosedToClients(m.Topic):
		publish = "denied: no client may publish under $SYS or $share/"
	case topic.Depth(m.Topic) > c.Limits.TopicDepth:
		publish = "denied: the topic is deeper than limits.topic_depth"
	case wire.HasControls(m.Topic) && !c.Limits.AllowControlCharacters:
		publish = "denied: the topic holds a control character; see limits.allow_control_characters"
	}
	return fact("publish", "%s", publish) + fact("subscribe", "%s", byFile(access.MayRead(m.Topic))), nil
}
