package bridge

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"strings"
	"time"

	"github.com/eclipse/paho.golang/packets"

	"github.com/priomq/priomq/internal/mqtt/wire"
	"github.com/priomq/priomq/internal/settings/textfile"
	"github.com/priomq/priomq/internal/transport"
	"github.com/priomq/priomq/internal/transport/dial"
	"github.com/priomq/priomq/internal/transport/link"
)

const (
	// receiveMaximum is how many QoS 1 and 2 messages the far broker may send ahead.
	receiveMaximum = 256
	// sessionExpiry is how long the far broker is asked to keep inbound messages.
	sessionExpiry   = 30 * 24 * 60 * 60
	longestPassword = 65535
)

// Remote says how to reach the far broker. The files are read anew for each connection.
type Remote struct {
	URL, ClientID          string
	Username, PasswordFile string
	Password               string // in place of PasswordFile
	TLS                    dial.TLS
	Proxy                  Proxy
	Rate                   int64
	KeepAlive              time.Duration

	Version      byte             // wire.V5, wire.V311, or 0 for the best that the far broker takes
	CleanSession bool             // the far broker keeps nothing between connections
	ClearRetain  bool             // nothing is sent with the retain flag
	StateTopic   string           // on the far broker; it tells whether the bridge is connected
	NoAliases    bool             // every message carries its topic
	Messages     *link.MessageCap // it outlasts a connection, as the far broker's quota does
}

// Check reads the files.
func (r Remote) Check() error {
	_, tlsErr := r.TLS.Load()
	_, passwordErr := readPassword(r.PasswordFile)
	_, proxyErr := readPassword(r.Proxy.PasswordFile)
	return errors.Join(tlsErr, passwordErr, proxyErr)
}

// address is the URL without its query, which may hold a token.
func (r Remote) address() string {
	address, _, _ := strings.Cut(r.URL, "?")
	return address
}

func readPassword(file string) (string, error) {
	if file == "" {
		return "", nil
	}
	text, err := textfile.Read(file, longestPassword)
	if text = strings.Trim(text, "\n"); err == nil && (text == "" || strings.Contains(text, "\n")) {
		err = fmt.Errorf("%s must hold the password alone, on one line", file)
	}
	return text, err
}

func (r Remote) dial(ctx context.Context, maxPacket int) (*transport.Conn, error) {
	u, err := dial.Parse(r.URL)
	if err != nil {
		return nil, err
	}
	config, err := r.TLS.Config(u.Hostname())
	if err != nil {
		return nil, err
	}
	config.DynamicRecordSizingDisabled = true // the records follow the link instead
	conn, err := transport.Outbound{
		TLS: dial.IsTLS(u), WebSocket: dial.IsWebSocket(u), Rate: r.Rate, Messages: r.Messages, UserTimeout: 2 * r.KeepAlive,
		Open: func(ctx context.Context, direct dial.Func) (net.Conn, error) {
			netDial, err := r.Proxy.route(direct)
			if err != nil {
				return nil, err
			}
			return dial.Dialer{NetDial: netDial, TLSConfig: config, MaxPacket: maxPacket, Duplex: true}.Dial(ctx, r.URL)
		},
	}.Dial(ctx)
	return conn, advise(err)
}

// aliasMaximum returns how many topic aliases the bridge may use.
func (r Remote) aliasMaximum(limits *packets.Properties) uint16 {
	if r.NoAliases {
		return 0
	}
	return or(limits.TopicAliasMaximum, 0)
}

// checkCertificate ends the advice on a refused certificate, whose alert a reset may destroy.
const checkCertificate = "check tls.cert and tls.key"

// advise adds the fix to the errors that have one.
func advise(err error) error {
	var fix string
	switch mismatch, misnamed := errors.AsType[x509.HostnameError](err); {
	case errors.As(err, new(x509.UnknownAuthorityError)):
		fix = "name the authority that signed the far broker's certificate in tls.ca"
	case misnamed && !dial.NamesHosts(mismatch.Certificate):
		fix = fmt.Sprintf("it has only the Common Name %.80q; set tls.allow_common_name to match that", mismatch.Certificate.Subject.CommonName)
	case misnamed:
		fix = "write a host in url that the certificate names, or set tls.server_name"
	case err != nil && strings.Contains(err.Error(), "tls: no application protocol"):
		fix = "check tls.alpn"
	case errors.As(err, new(x509.CertificateInvalidError)):
		fix = "check the far broker's certificate, and this machine's clock"
	case errors.As(err, new(tls.RecordHeaderError)):
		fix = "that port does not speak TLS; check the url's scheme and port"
	case errors.As(err, new(*net.DNSError)):
		fix = "check the host name in url"
	case err != nil && strings.Contains(err.Error(), "remote error: tls"):
		fix = checkCertificate
	case transport.IsHangUp(err):
		fix = "check the url's scheme and port, and if the far broker wants a client certificate, " + checkCertificate
	default:
		return err
	}
	return fmt.Errorf("%w; %s", err, fix)
}

func (r Remote) connectPacket(cleanStart bool, maxPacket int) (*packets.Connect, error) {
	password, err := readPassword(r.PasswordFile)
	connect := dial.ConnectPacket(r.ClientID, r.Username, cmp.Or(password, r.Password), r.KeepAlive, receiveMaximum)
	connect.CleanStart = cleanStart || r.CleanSession
	connect.Properties.SessionExpiryInterval, connect.Properties.MaximumPacketSize = new(uint32(sessionExpiry)), new(uint32(maxPacket))
	if r.CleanSession {
		connect.Properties.SessionExpiryInterval = nil
	}
	r.addWill(connect)
	return connect, err
}

// refusal is a CONNACK or a DISCONNECT that reports an error.
type refusal struct {
	code   wire.Code
	reason string // the far broker's own words, if any
	server string // its Server Reference, if any
}

func newRefusal(code byte, properties *packets.Properties) refusal {
	if properties == nil {
		return refusal{code: wire.Code(code)}
	}
	return refusal{wire.Code(code), properties.ReasonString, properties.ServerReference}
}

const badPayload, noRetain, noSuchQoS wire.Code = 0x99, 0x9A, 0x9B

var meanings = map[wire.Code]string{
	wire.UnsupportedVersion: "it does not speak this version of MQTT; check protocol",
	noRetain:                "it keeps no retained messages; set retain: false",
	wire.BadClientID:        "it does not take this client id; set client_id",
	wire.BadLogin:           "wrong user name or password; check username and password_file",
	wire.NotAuthorized:      "not authorized; check username, password_file and the far broker's access rules",
	wire.TakenOver:          "another client has the same id; give each bridge its own client_id",
	wire.ShuttingDown:       "it is stopping",
	wire.TooLarge:           "a packet is too large",
	wire.QuotaExceeded:      "a quota is used up",
}

func (r refusal) Error() string {
	text := fmt.Sprintf("the far broker says %#02x", byte(r.code))
	if r.reason != "" {
		text += fmt.Sprintf(" %.200q", r.reason)
	}
	if meaning := meanings[r.code]; meaning != "" {
		text += ": " + meaning
	}
	if r.server != "" {
		text += fmt.Sprintf("; it refers to the server %.200q, which the bridge does not follow by itself: check url", r.server)
	}
	return text
}

// isVague tells whether a DISCONNECT names no cause.
func (r refusal) isVague() bool {
	return r.code == wire.Success || r.code == wire.Unspecified || r.code == wire.NotUnderstood
}

// blamesSubscription tells whether a DISCONNECT may have been caused by a SUBSCRIBE.
func (r refusal) blamesSubscription() bool {
	return r.server == "" && r.code != wire.TakenOver && r.code != wire.ShuttingDown
}

// blamesMessage tells whether a DISCONNECT may have been caused by one PUBLISH.
func (r refusal) blamesMessage() bool {
	switch r.code {
	case wire.Malformed, wire.ProtocolError, wire.NotAuthorized, wire.BadTopic, wire.TooLarge, badPayload, noRetain, noSuchQoS:
		return true
	default:
		return false
	}
}
