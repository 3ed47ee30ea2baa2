package wsclient

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
)

// refusal is an HTTP answer other than the switch to WebSocket.
type refusal struct {
	status int
	body   string
}

func (r refusal) Error() string {
	return fmt.Sprintf("the server refused the WebSocket with HTTP status %d: %.200q", r.status, r.body)
}

// IsNoEndpoint tells whether an HTTP server has answered as it does where it has no WebSocket.
func IsNoEndpoint(err error) bool {
	refused, ok := errors.AsType[refusal](err)
	return ok && (refused.status < http.StatusBadRequest || refused.status == http.StatusNotFound || refused.status == http.StatusMethodNotAllowed)
}

// mayRefuseList tells whether a handshake may have failed over its list of subprotocols.
// Mosquitto 2.1 hangs up on one, which a reverse proxy reports as a bad gateway.
func mayRefuseList(err error) bool {
	if refused := (refusal{}); errors.As(err, &refused) {
		switch refused.status {
		case http.StatusBadRequest, http.StatusNotAcceptable, http.StatusUpgradeRequired, http.StatusBadGateway:
			return true
		}
	}
	var failed *net.OpError
	return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.As(err, &failed) && failed.Op == "read"
}
