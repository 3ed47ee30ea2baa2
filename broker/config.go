package broker

import (
	"io"
	"net"
	"time"

	"github.com/priomq/priomq/internal/settings/strictyaml"
)

// Config holds every setting of a broker, and mirrors the YAML file that
// docs/configuration.md describes. A field left zero takes the value in its
// default tag, so the zero Config is a broker on loopback.
type Config struct {
	Listeners []Listener `yaml:"listeners" default:"[mqtt://127.0.0.1:1883, ws://127.0.0.1:8083/mqtt]"`
	Priority  Priority   `yaml:"priority"`
	Limits    Limits     `yaml:"limits"`
	Auth      Auth       `yaml:"auth"`
	Storage   Storage    `yaml:"storage"`
	Admin     Admin      `yaml:"admin"`
	Bridges   []Bridge   `yaml:"bridges,omitempty"`
	Cluster   Cluster    `yaml:"cluster"`
	Sys       Sys        `yaml:"sys"`
	Log       Log        `yaml:"log"`

	// source gives errors their file and line. It is nil unless LoadConfig set it.
	source *strictyaml.Source
	// defaultedAdmin is the admin address that was filled in for want of one.
	defaultedAdmin string
	// defaultedListeners are the URLs that were filled in likewise, and are served on ::1 too.
	defaultedListeners []string
	// webSocketYields lets the default WebSocket listener move to a free port.
	webSocketYields bool
	// defaulted holds the limits that were filled in likewise, and may shrink to fit the memory.
	defaulted Limits
}

// Listener is one address on which clients connect.
type Listener struct {
	// URL is mqtt://HOST:PORT or ws://HOST:PORT/PATH, or with TLS mqtts:// or
	// wss://. Port 0 picks a free one. unix:///PATH is a Unix socket.
	URL string `yaml:"url" shorthand:"true"`
	TLS TLS    `yaml:"tls,omitempty"`
	// Socket, unless nil, is served in place of the URL's host and port, and closed when the broker stops. The URL
	// may then be empty, for mqtt://. Only connections that are a *net.TCPConn are paced, so leave TLS to the broker.
	Socket net.Listener `yaml:"-"`
	// Auth holds the settings in which this listener differs from Config.Auth.
	Auth ListenerAuth `yaml:"auth,omitempty"`
	// Pacing "auto" keeps a subscriber's backlog in the broker, where urgent
	// messages can pass it. "off" writes as fast as the kernel accepts.
	// "receipts" is "auto", and under a backlog sends a QoS 0 message at QoS 1 to
	// learn how far the client has got, which departs from the MQTT standard.
	Pacing string `yaml:"pacing" default:"auto" choices:"auto receipts off"`
	// Rate caps what is sent to each subscriber.
	Rate Rate `yaml:"rate"`
	// Fragment is the size of the pieces of a split message.
	Fragment Fragment `yaml:"fragment"`
	// Origins lists the web pages that may connect to a WebSocket listener,
	// such as "https://app.example". "*" allows all.
	Origins []string `yaml:"origins,omitempty,flow"`
	// ProxyProtocol requires a PROXY header, version 1 or 2, at the start of each
	// connection. Logs and the API then show the client that it names.
	ProxyProtocol bool `yaml:"proxy_protocol,omitempty"`
	// TrustedProxies lists the addresses and CIDR ranges that may send that
	// header. An empty list means loopback.
	TrustedProxies []string `yaml:"trusted_proxies,omitempty,flow"`
	// IPVersion, 4 or 6, keeps a listener on all addresses, or on a host name, to that version of IP.
	IPVersion int `yaml:"ip_version,omitempty"`
	// SocketMode is the permissions of a Unix socket in octal, such as "0660". Empty leaves them to the umask.
	SocketMode string `yaml:"socket_mode,omitempty"`
}

// Priority defines the levels, and how a message comes by one.
type Priority struct {
	// Key names the User Property that carries a message's label.
	Key string `yaml:"key" default:"priority"`
	// Levels lists 1 to 10 levels, most urgent first.
	Levels []Level `yaml:"levels" default:"[high, {name: medium, aliases: [mid, normal]}, low]"`
	// Default is the level of a message with no label. Empty means the lowest.
	Default string `yaml:"default"`
	// Strip removes the labels before a message is forwarded.
	Strip bool `yaml:"strip"`
	// Stamp replaces a message's labels by one that names the level it got.
	Stamp bool `yaml:"stamp"`
	// TopicSuffix lets a topic end in "/<Key>/<label>".
	TopicSuffix bool `yaml:"topic_suffix"`
	// Rules give levels by topic, sender and payload. The first that matches counts.
	Rules []Rule `yaml:"rules"`
}

// Level is one degree of urgency.
type Level struct {
	Name    string   `yaml:"name" shorthand:"true"`
	Aliases []string `yaml:"aliases,omitempty,flow"`
	// MinShare is the fraction of a subscriber's bytes that the level gets
	// while it has messages waiting. With 0 it gets only what is left over.
	MinShare float64 `yaml:"min_share"`
	// Queue is how much of this level may wait for one session.
	Queue Size `yaml:"queue" default:"64MiB"`
}

// Rule applies to the messages that match all of Topic, Client, User and When. An
// empty one of those matches everything.
type Rule struct {
	Topic  string `yaml:"topic,omitempty"`  // a topic filter
	Client string `yaml:"client,omitempty"` // the publisher's exact client id
	User   string `yaml:"user,omitempty"`   // the publisher's exact user name
	Level  string `yaml:"level,omitempty"`  // may be empty if Latest, State or WhenFull is set
	Force  bool   `yaml:"force,omitempty"`  // Level wins over the message's label
	Latest bool   `yaml:"latest,omitempty"` // keep only a topic's newest waiting QoS 0 message
	// WhenFull is "wait" to hold the publisher back until every matching session has room, or "drop".
	WhenFull string `yaml:"when_full,omitempty"`
	// When is a condition on the payload, such as "payload.smoke == true".
	When string `yaml:"when,omitempty"`
	// State drops a message that a newer one of its topic has overtaken, whether or not When holds for it.
	State bool `yaml:"state,omitempty"`
}

// Limits bounds what clients can make the broker hold.
type Limits struct {
	// MaxPacket is the largest packet that a client may send.
	MaxPacket Size `yaml:"max_packet" default:"16MiB"`
	// QueueMemory is how much may wait in all sessions' queues together.
	QueueMemory Size `yaml:"queue_memory" default:"1GiB"`
	// PacketMemory is how much the packets that are being received, and held messages, may take. Zero follows QueueMemory.
	PacketMemory Size `yaml:"packet_memory,omitempty"`
	// SessionMemory is how much sessions, wills, subscriptions and topic aliases may take. Zero follows QueueMemory.
	SessionMemory Size `yaml:"session_memory,omitempty"`
	// Connections is how many may be open at once.
	Connections int `yaml:"connections" default:"100000"`
	// ConnectTimeout is how long a new connection has to send CONNECT.
	ConnectTimeout time.Duration `yaml:"connect_timeout" default:"10s"`
	// MaxKeepAlive is the longest keep-alive that a client may have. Zero means no limit.
	MaxKeepAlive time.Duration `yaml:"max_keep_alive,omitempty"`
	// MaxInflight is how many QoS 1 and 2 messages may be unacknowledged by a client
	// that states no Receive Maximum. Zero means MQTT's 65,535.
	MaxInflight int `yaml:"max_inflight,omitempty"`
	// Subscriptions is how many one client may hold.
	Subscriptions int `yaml:"subscriptions" default:"100000"`
	// TopicDepth is how many levels a topic name or filter may have.
	TopicDepth int `yaml:"topic_depth" default:"128"`
	// AllowControlCharacters lets client ids, user names, topics and properties hold control characters and
	// Unicode non-characters, over which some subscribers disconnect.
	AllowControlCharacters bool `yaml:"allow_control_characters"`
	// Retained is the size of all retained messages together.
	Retained Size `yaml:"retained" default:"1GiB"`
	// OfflineSessions is how many sessions are kept for absent clients.
	OfflineSessions int `yaml:"offline_sessions" default:"1000000"`
	// SessionExpiry is the longest that a session outlives its connection. Zero means no limit.
	SessionExpiry time.Duration `yaml:"session_expiry,omitempty"`
	// Reservation is how long a worker stays reserved for a key that no message uses.
	Reservation time.Duration `yaml:"reservation" default:"1m"`
}

// Auth says who may connect, and what they may do.
type Auth struct {
	// Anonymous lets clients in without a login. Nil means only on loopback
	// listeners that have no way to log in.
	Anonymous *bool `yaml:"anonymous,omitempty"`
	// PasswordFile and ACLFile are in Mosquitto's formats.
	PasswordFile string `yaml:"password_file,omitempty"`
	ACLFile      string `yaml:"acl_file,omitempty"`
	// JWT and HTTP are further ways to log in.
	JWT  JWT       `yaml:"jwt,omitempty"`
	HTTP HTTPLogin `yaml:"http,omitempty"`
	// MaxLevel is the most urgent level that a client's messages can get. Empty means the top one.
	MaxLevel string          `yaml:"max_level,omitempty"`
	Users    map[string]User `yaml:"users,omitempty"`
}

// User holds the settings that differ for one user.
type User struct {
	MaxLevel string `yaml:"max_level,omitempty"`
}

// Storage says where the broker keeps its data.
type Storage struct {
	// Path is a folder, or "none" to keep everything in memory.
	Path string `yaml:"path" default:"priomq-data"`
	// Repair lets the broker repair a damaged store at the start, where it would otherwise stop.
	Repair bool `yaml:"repair"`
	// MaxSize is how much the store may hold in all.
	MaxSize Size `yaml:"max_size" default:"8GiB"`
	// MaxSession is how much of that may wait for one session.
	MaxSession Size `yaml:"max_session" default:"1GiB"`
	// Flush is how long a change may stay unwritten if no acknowledgement waits for it.
	Flush time.Duration `yaml:"flush" default:"10s"`
}

// Admin configures the HTTP server for operators.
type Admin struct {
	// Address is HOST:PORT, or "none" to turn the server off. If it is left to
	// its default and that port is taken, the broker warns and runs without.
	Address string `yaml:"address" default:"127.0.0.1:8080"`
	// TokenFile holds the Bearer token that the API and the metrics ask for.
	// An address off loopback needs one.
	TokenFile string `yaml:"token_file,omitempty"`
	// TLS turns HTTPS on. With a ClientCA, every caller needs a certificate too.
	TLS TLS `yaml:"tls,omitempty"`
}

// Log configures the broker's log.
type Log struct {
	Level string `yaml:"level" default:"info" choices:"trace debug info warn error"`
	// Format "auto" is "console" on a terminal, and "json" elsewhere.
	Format string `yaml:"format" default:"auto" choices:"auto console json"`
	// File is appended to in place of Output, and reopened by Broker.Reload.
	File string `yaml:"file,omitempty"`
	// Connections logs each client's arrival and departure at info, not debug.
	Connections bool `yaml:"connections,omitempty"`
	// ReadyFirst makes "priomq is ready" the first line: what New logs waits for Run, for up to three seconds.
	ReadyFirst bool `yaml:"-"`
	// Output receives the log. Nil means standard error.
	Output io.Writer `yaml:"-"`
}
