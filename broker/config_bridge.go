package broker

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/priomq/priomq/internal/mqtt/topic"
	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/router"
	"github.com/priomq/priomq/internal/transport/dial"
)

// Bridge carries topics to and from another MQTT broker, most urgent first, and
// keeps what is outbound through an outage.
type Bridge struct {
	// Name also names the backlog on disk.
	Name string `yaml:"name"`
	// URL is the far broker's: mqtt://, mqtts://, ws:// or wss://.
	URL string `yaml:"url"`
	// ClientID is the bridge's on the far broker. Empty makes one from the names
	// of this machine and of the bridge.
	ClientID string `yaml:"client_id,omitempty"`
	Username string `yaml:"username,omitempty"`
	// Password is for a config that is itself kept secret. PasswordFile holds the password alone.
	Password     string    `yaml:"password,omitempty"`
	PasswordFile string    `yaml:"password_file,omitempty"`
	TLS          BridgeTLS `yaml:"tls,omitempty"`
	// Express sends the top level on a connection of its own.
	Express bool `yaml:"express,omitempty"`
	// Proxy is an HTTP proxy's URL, which may hold a login.
	Proxy string `yaml:"proxy,omitempty"`
	// ProxyPasswordFile holds the password of the user that Proxy names.
	ProxyPasswordFile string `yaml:"proxy_password_file,omitempty"`
	// Rate caps what is sent.
	Rate Rate `yaml:"rate"`
	// KeepAlive is about how long a dead link goes unnoticed.
	KeepAlive time.Duration `yaml:"keep_alive" default:"20s"`
	Out       []BridgeTopic `yaml:"out,omitempty"`
	In        []BridgeTopic `yaml:"in,omitempty"`

	// Protocol is the version of MQTT: 5, 3.1.1, or auto, which falls back from the one to the other.
	Protocol string `yaml:"protocol" default:"auto"`
	// CleanSession has the far broker keep nothing for the bridge between connections.
	CleanSession bool `yaml:"clean_session,omitempty"`
	// Retain, if false, clears the retain flag of all that is sent. Nil means true.
	Retain *bool `yaml:"retain" default:"true"`
	// StateTopic, on the far broker, retains 1 while the bridge is connected, and else 0.
	StateTopic string `yaml:"state_topic,omitempty"`
	// MaxMessages caps the messages sent in any one second, and keeps a tenth for the top level. 0 is no cap.
	MaxMessages int `yaml:"max_messages,omitempty"`
	// TopicAliases, if false, leaves the far broker's topic aliases unused. Nil means true.
	TopicAliases *bool `yaml:"topic_aliases" default:"true"`
}

// BridgeTLS names the PEM files of a bridge, and says how the far broker is verified.
type BridgeTLS struct {
	// CA is trusted in place of the system's roots.
	CA   string `yaml:"ca,omitempty"`
	Cert string `yaml:"cert,omitempty"`
	Key  string `yaml:"key,omitempty"`
	// ServerName is sent and verified in place of the URL's host.
	ServerName string `yaml:"server_name,omitempty"`
	// ALPN is the one application protocol to offer.
	ALPN string `yaml:"alpn,omitempty"`
	// AllowCommonName matches a certificate that names no host by its Common Name.
	AllowCommonName bool `yaml:"allow_common_name,omitempty"`
}

// BridgeTopic selects topics that cross a bridge.
type BridgeTopic struct {
	// Topic is a filter of local topics. Empty pairs the two prefixes, as whole topics.
	Topic string `yaml:"topic" shorthand:"true"`
	// Prefix is what the topics begin with on the far side.
	Prefix string `yaml:"prefix,omitempty"`
	// LocalPrefix is what they begin with here, before Topic. It does not cross.
	LocalPrefix string `yaml:"local_prefix,omitempty"`
	// QoS is the highest at which they cross. Nil means 1.
	QoS *int `yaml:"qos" default:"1"`
}

// plainName is for the names that appear in metrics, ids and subjects.
var plainName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$`)

func validateName(name string) error {
	if !plainName.MatchString(name) {
		return fmt.Errorf("%.80q is not a name; use 1 to 64 letters, digits, dots, hyphens and underscores", name)
	}
	return nil
}

func (c Config) validateBridges() error {
	names := map[string]bool{}
	for i, bridge := range c.Bridges {
		key, err := bridge.validate()
		if err == nil {
			key, err = bridge.fits(c.Limits)
		}
		if err == nil && !c.Limits.AllowControlCharacters {
			key, err = bridge.validateCharacters()
		}
		if err == nil && names[bridge.Name] {
			key, err = "name", fmt.Errorf("%q is used twice; give each bridge its own name", bridge.Name)
		}
		if err != nil {
			return c.source.Errorf(fmt.Sprintf("bridges[%d].%s", i, key), "%w", err)
		}
		names[bridge.Name] = true
	}
	return nil
}

// fits checks the limits on the bridge's local subscriptions, so that a reload fails before it changes anything.
func (b Bridge) fits(limits Limits) (key string, err error) {
	if len(b.Out) > limits.Subscriptions {
		return "out", fmt.Errorf("it has more routes than limits.subscriptions, which is %d; raise that, and restart", limits.Subscriptions)
	}
	for i, t := range b.Out {
		if topic.Depth(t.filter()) > limits.TopicDepth {
			return fmt.Sprintf("out[%d].topic", i), fmt.Errorf("it has more levels than limits.topic_depth, which is %d; raise that, and restart", limits.TopicDepth)
		}
	}
	return "", nil
}

// validate returns the bridge's first mistake, and the key that holds it.
func (b Bridge) validate() (key string, err error) {
	if err := validateName(b.Name); err != nil {
		return "name", err
	}
	if key, err := b.validateLink(); err != nil {
		return key, err
	}
	switch u, err := dial.Parse(b.URL); {
	case err != nil:
		return "url", err
	case dial.IsUnix(u):
		return "url", errors.New("a bridge cannot use a Unix socket; give the far broker a listener on loopback")
	case u.User != nil:
		return "url", errors.New("the URL takes no login; use username and password_file")
	case !dial.IsTLS(u) && b.TLS != BridgeTLS{}:
		return "tls", fmt.Errorf("%s:// is not encrypted; write %[1]ss:// in the URL, or remove tls", u.Scheme)
	case b.KeepAlive < time.Second || b.KeepAlive > math.MaxUint16*time.Second:
		return "keep_alive", errors.New("it is out of range; use 1s to 18h")
	case len(b.Out)+len(b.In) == 0:
		return "out", errors.New(`the bridge carries nothing; list topics under out or in, as in [{topic: "sensors/#"}]`)
	}
	if key, err := b.validateSession(); err != nil {
		return key, err
	}
	for i, t := range b.Out {
		key, err := t.validate()
		if err == nil && slices.ContainsFunc(b.Out[:i], func(earlier BridgeTopic) bool { return earlier.filter() == t.filter() }) {
			key, err = "topic", fmt.Errorf("%.80q is listed twice, and a message crosses a bridge once; remove one", t.filter())
		}
		if err != nil {
			return fmt.Sprintf("out[%d].%s", i, key), err
		}
	}
	for i, t := range b.In {
		key, err := t.validate()
		if err == nil && strings.HasPrefix(t.LocalPrefix, "$SYS/") {
			key, err = "local_prefix", errors.New("only this broker publishes under $SYS/; use another prefix")
		}
		if err != nil {
			return fmt.Sprintf("in[%d].%s", i, key), err
		}
	}
	return "", nil
}

// bridgeProtocols gives the version for each value of protocol, or 0 if it is negotiated.
var bridgeProtocols = map[string]byte{"auto": 0, "5": wire.V5, "5.0": wire.V5, "3.1.1": wire.V311}

var errNoMQTTString = errors.New("MQTT cannot carry it; use up to 65535 bytes of UTF-8, with no null character")

func isMQTTString(s string) bool {
	return len(s) <= math.MaxUint16 && utf8.ValidString(s) && !strings.Contains(s, "\x00")
}

func (b Bridge) validateSession() (key string, err error) {
	switch version, known := bridgeProtocols[b.Protocol]; {
	case !known:
		return "protocol", fmt.Errorf("%.80q is not a version that a bridge speaks; use auto, 5 or 3.1.1", b.Protocol)
	case !isMQTTString(b.ClientID):
		return "client_id", errNoMQTTString
	case !isMQTTString(b.Username):
		return "username", errNoMQTTString
	case b.Password != "" && (b.PasswordFile != "" || b.Username == ""):
		return "password", errors.New("it needs a username, and no password_file beside it")
	case len(b.Password) > math.MaxUint16:
		return "password", errors.New("MQTT cannot carry it; use up to 65535 bytes")
	case version == wire.V311 && b.PasswordFile != "" && b.Username == "":
		return "password_file", errors.New("MQTT 3.1.1 takes no password without a user name; set username")
	case b.MaxMessages < 0 || b.MaxMessages == 1 || b.MaxMessages > 100_000:
		return "max_messages", fmt.Errorf("%d is out of range; use 2 to 100000, as some are kept for the top level, or 0 for no cap", b.MaxMessages)
	case b.StateTopic != "" && !topic.ValidName(b.StateTopic):
		return "state_topic", fmt.Errorf("%.80q is not a topic name; leave out + and #", b.StateTopic)
	}
	return "", nil
}

// filter returns the filter of the local topics.
func (t BridgeTopic) filter() string { return t.LocalPrefix + t.Topic }

func (t BridgeTopic) validate() (key string, err error) {
	switch {
	case !topic.ValidFilter(t.Topic) && (t.Topic != "" || t.Prefix == "" || t.LocalPrefix == ""):
		return "topic", fmt.Errorf("%.80q is not a topic filter; + and # must each fill a whole level, and # must come last", t.Topic)
	case strings.HasPrefix(t.Prefix+t.Topic, "$share/") || strings.HasPrefix(t.filter(), "$share/"):
		return "topic", errors.New("a bridge cannot join a shared subscription; remove $share/GROUP/")
	case t.Prefix != "" && (!topic.ValidName(t.Prefix) || !topic.ValidFilter(t.Prefix+t.Topic)):
		return "prefix", fmt.Errorf("%.80q cannot go before the topic; leave out + and #, and end it with /", t.Prefix)
	case t.LocalPrefix != "" && (!topic.ValidName(t.LocalPrefix) || !topic.ValidFilter(t.filter())):
		return "local_prefix", fmt.Errorf("%.80q cannot go before the topic; leave out + and #, and end it with /", t.LocalPrefix)
	case strings.HasPrefix(t.LocalPrefix, router.OwnPrefix):
		return "local_prefix", fmt.Errorf("topics that begin with %s are the broker's own; use another prefix", router.OwnPrefix)
	case *t.QoS < 0 || *t.QoS > 2:
		return "qos", fmt.Errorf("%d is not a QoS; use 0, 1 or 2", *t.QoS)
	}
	return "", nil
}
