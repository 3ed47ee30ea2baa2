package transport

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"strings"
	"time"
)

const (
	// recordOverhead is what AES-GCM adds to a record in TLS 1.2; TLS 1.3 adds 7 less.
	recordOverhead = 29
	largestRecord  = 16 << 10
	// smallestRecord keeps the overhead from eating a low rate.
	smallestRecord = 512
	// recordHeadroom keeps the frame headers of a full write from needing a record of their own.
	recordHeadroom = 128
)

// secure makes the TLS handshake.
func (c *Conn) secure(config *tls.Config) error {
	timer := &handshakeTimer{Conn: c.socket}
	splitter := &handshakeSplitter{Conn: timer}
	c.tls = tls.Server(splitter, config)
	if err := c.tls.Handshake(); err != nil {
		if errors.As(err, new(tls.RecordHeaderError)) {
			return errors.New("this is a TLS listener, and the client does not speak TLS; use mqtts:// or wss://")
		}
		return fmt.Errorf("TLS handshake: %w%s", err, advice(err))
	}
	c.stream, c.layered = c.tls, true
	if splitter.size > 0 {
		c.stream = smallRecords{c.tls, splitter.size}
	}
	c.traits.Overhead += recordOverhead
	c.traits.HandshakeRTT, timer.stopped = timer.roundTrip, true
	return nil
}

// advice adds the fix to those errors of crypto/tls that have one. They have no types.
func advice(err error) string {
	switch text := err.Error(); {
	case strings.Contains(text, "unsupported elliptic curve"):
		return "; the client's certificate needs a key on P-256, P-384 or P-521, or an RSA or Ed25519 one"
	case strings.Contains(text, "didn't provide a certificate"):
		return "; if it has one, it withholds a key that priomq cannot check, such as one on a Brainpool curve or secp256k1"
	case strings.Contains(text, "no cipher suite supported"):
		return "; name one of the client's in tls.ciphers, which must also suit the kind of the server's key"
	case strings.Contains(text, "only unsupported versions"):
		return "; see tls.min_version"
	default:
		return ""
	}
}

// handshakeTimer times the client's answer to the server's first flight.
type handshakeTimer struct {
	net.Conn
	sent      time.Time
	roundTrip time.Duration
	stopped   bool
}

func (t *handshakeTimer) Write(p []byte) (int, error) {
	if !t.stopped {
		t.sent = time.Now()
	}
	return t.Conn.Write(p)
}

func (t *handshakeTimer) Read(p []byte) (int, error) {
	n, err := t.Conn.Read(p)
	if !t.stopped && !t.sent.IsZero() {
		t.roundTrip, t.stopped = time.Since(t.sent), true
	}
	return n, err
}

// Certificates returns the chain that the client showed, if any.
func (c *Conn) Certificates() []*x509.Certificate {
	if c.tls == nil {
		return nil
	}
	return c.tls.ConnectionState().PeerCertificates
}

// recordSize follows the link: nothing in a record can be read until all of it has arrived.
func recordSize(quantum int, rate int64) int {
	size := min(quantum+recordHeadroom, largestRecord)
	if rate > 0 {
		size = min(size, max(pieceSize(rate), smallestRecord))
	}
	return size
}
