package dial

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/url"
	"time"

	"github.com/eclipse/paho.golang/packets"
	"github.com/eclipse/paho.golang/paho"
	"github.com/eclipse/paho.golang/paho/session"

	"github.com/priomq/priomq/internal/mqtt/wire"
)

const (
	// AnswerTimeout bounds the wait for CONNACK, SUBACK and UNSUBACK.
	AnswerTimeout = 30 * time.Second
	// uploadTimeout is long enough for a large message on a slow link. The
	// keep-alive notices a dead broker sooner.
	uploadTimeout = time.Hour
	largestPacket = 1 << 28
)

// ConnectPacket returns an MQTT 5 CONNECT. It leaves out an empty user name or password,
// and a receiveMaximum of 0.
func ConnectPacket(clientID, user, password string, keepAlive time.Duration, receiveMaximum uint16) *packets.Connect {
	properties := new(packets.Properties)
	if receiveMaximum > 0 {
		properties.ReceiveMaximum = &receiveMaximum
	}
	return &packets.Connect{
		ProtocolName: "MQTT", ProtocolVersion: wire.V5, ClientID: clientID, KeepAlive: uint16(keepAlive / time.Second),
		Username: user, UsernameFlag: user != "", Password: []byte(password), PasswordFlag: password != "",
		Properties: properties,
	}
}

// Client is one MQTT connection. Set the fields of the first group, and call Connect once.
type Client struct {
	Session              session.SessionManager // optional; it sends the acknowledgements
	Receive              func(*paho.Publish)    // optional; called in order, on one goroutine
	OmitReasons          bool                   // leave the broker's Reason Strings out of refusals
	DisconnectProperties *packets.Properties    // optional

	Alive     context.Context // ends with the connection, and tells why
	End       context.CancelCauseFunc
	MaxPacket int // the largest that the broker takes

	conn net.Conn
	paho *paho.Client
}

// Connect returns when the broker has accepted the connection, and gives up when ctx ends.
// Alive is derived from lifetime, and is set even after an error.
func (c *Client) Connect(ctx, lifetime context.Context, broker *url.URL, config *tls.Config, connect *packets.Connect) error {
	c.Alive, c.End = context.WithCancelCause(lifetime)
	conn, err := Dialer{TLSConfig: config}.Dial(ctx, broker.String())
	if err != nil {
		return err
	}
	// A write to a broker that takes no more must not outlast the end for long.
	context.AfterFunc(c.Alive, func() { _ = conn.SetWriteDeadline(time.Now().Add(time.Second)) })
	c.conn, c.paho = conn, c.newPaho(conn)

	ctx, cancel := context.WithTimeout(ctx, AnswerTimeout)
	defer cancel()
	connack, err := c.paho.Connect(ctx, pahoConnect(connect))
	if connack == nil { // not wrapped, or a caller would add a second piece of advice
		return fmt.Errorf("no CONNACK from %s: %s; check that it serves MQTT 5 over %s://", cmp.Or(broker.Host, place(broker)), err.Error(), broker.Scheme)
	}
	properties := cmp.Or(connack.Properties, new(paho.ConnackProperties))
	if wire.Code(connack.ReasonCode).Failed() {
		return c.refusal("refused the connection", connack.ReasonCode, properties.ReasonString)
	}
	c.MaxPacket = int(min(*cmp.Or(properties.MaximumPacketSize, new(uint32(largestPacket))), largestPacket))
	return err
}

// pahoConnect mends paho's conversion, which takes Request Response Information from another property.
func pahoConnect(connect *packets.Connect) *paho.Connect {
	packet, properties := *connect, *connect.Properties
	packet.Properties, properties.RequestResponseInfo = &properties, nil
	converted := paho.ConnectFromPacketConnect(&packet)
	converted.Properties.RequestResponseInfo = *cmp.Or(connect.Properties.RequestResponseInfo, new(byte)) == 1
	return converted
}

func (c *Client) newPaho(conn net.Conn) *paho.Client {
	conn, pinger := withKeepAlive(conn)
	return paho.NewClient(paho.ClientConfig{
		Conn: conn, PingHandler: pinger, Session: c.Session, PacketTimeout: uploadTimeout,
		OnPublishReceived: []func(paho.PublishReceived) (bool, error){func(r paho.PublishReceived) (bool, error) {
			if c.Receive != nil {
				c.Receive(r.Packet)
			}
			return true, nil
		}},
		OnClientError: func(err error) { c.End(fmt.Errorf("the connection to the broker was lost: %w", err)) },
		OnServerDisconnect: func(d *paho.Disconnect) {
			c.End(c.refusal("ended the connection", d.ReasonCode, cmp.Or(d.Properties, new(paho.DisconnectProperties)).ReasonString))
		},
	})
}

func (c *Client) refusal(action string, code byte, reason string) error {
	if c.OmitReasons {
		reason = ""
	}
	return &Refusal{action, code, reason}
}

// Subscribe returns a *Refusal for the first filter that the broker refuses.
func (c *Client) Subscribe(ctx context.Context, qos byte, filters ...string) error {
	request := new(paho.Subscribe)
	for _, filter := range filters {
		request.Subscriptions = append(request.Subscriptions, paho.SubscribeOptions{Topic: filter, QoS: qos})
	}
	ctx, cancel := context.WithTimeout(ctx, AnswerTimeout)
	defer cancel()
	suback, err := c.paho.Subscribe(ctx, request)
	for i, code := range cmp.Or(suback, new(paho.Suback)).Reasons {
		if wire.Code(code).Failed() && i < len(filters) {
			reason := cmp.Or(suback.Properties, new(paho.SubackProperties)).ReasonString
			return c.refusal(fmt.Sprintf("refused the subscription to %.80q", filters[i]), code, reason)
		}
	}
	return err
}

// Unsubscribe waits for the UNSUBACK.
func (c *Client) Unsubscribe(filter string) error {
	ctx, cancel := context.WithTimeout(c.Alive, AnswerTimeout)
	defer cancel()
	_, err := c.paho.Unsubscribe(ctx, &paho.Unsubscribe{Topics: []string{filter}})
	return err
}

// Fits tells whether a message is within MaxPacket. The broker hangs up on one that is not.
func (c *Client) Fits(m *paho.Publish) bool {
	size, err := m.Packet().WriteTo(io.Discard)
	return err == nil && size <= int64(c.MaxPacket)
}

// Publish returns the broker's reason code, and a *Refusal with it if it reports an error.
// what names the message there. After any other error the code is 0.
func (c *Client) Publish(m *paho.Publish, what string) (code byte, err error) {
	response, err := c.paho.Publish(c.Alive, m)
	switch {
	case response != nil && wire.Code(response.ReasonCode).Failed():
		reason := cmp.Or(response.Properties, new(paho.PublishResponseProperties)).ReasonString
		return response.ReasonCode, c.refusal("refused "+what, response.ReasonCode, reason)
	case err != nil:
		return 0, err
	}
	return response.ReasonCode, nil
}

// Disconnect sends DISCONNECT, and leaves the connection open for the broker to close. paho's
// own closes at once, which can destroy what is still on its way in either direction.
func (c *Client) Disconnect(timeout time.Duration) error {
	_ = c.conn.SetWriteDeadline(time.Now().Add(timeout))
	_, err := (&packets.Disconnect{Properties: c.DisconnectProperties}).WriteTo(c.conn)
	return err
}

// AwaitEnd returns why the connection ended, or otherwise if it outlasts the timeout.
// paho reports the cause a moment after it has failed a request.
func (c *Client) AwaitEnd(timeout time.Duration, otherwise error) error {
	select {
	case <-c.Alive.Done():
		return context.Cause(c.Alive)
	case <-time.After(timeout):
		return otherwise
	}
}

// Close closes the socket of a client that has connected.
func (c *Client) Close() { _ = c.conn.Close() }
