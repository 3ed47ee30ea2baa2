package auth

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"time"
)

// Endpoint is an HTTP server that logins depend on.
type Endpoint struct {
	URL       string
	Transport http.RoundTripper
	Timeout   time.Duration // for a whole call
	// Failed is told why a call has failed. Clients are not.
	Failed func(error)
}

// NewTransport returns one for an Endpoint. With nil roots it trusts the system's.
func NewTransport(roots *x509.CertPool) *http.Transport {
	return &http.Transport{
		TLSClientConfig: &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12}, TLSHandshakeTimeout: 10 * time.Second,
		MaxConnsPerHost: mostCalls, MaxIdleConnsPerHost: mostCalls, IdleConnTimeout: 30 * time.Second,
		MaxResponseHeaderBytes: 64 << 10,
	}
}

// call posts a JSON body, or gets if there is none, and returns the body of a 200.
// It follows no redirect, which could take a password elsewhere, or fetch keys without TLS.
func (e Endpoint) call(ctx context.Context, body []byte, largest int) (status int, answer []byte, err error) {
	method := http.MethodGet
	if body != nil {
		method = http.MethodPost
	}
	request, err := http.NewRequestWithContext(ctx, method, e.URL, bytes.NewReader(body))
	if err != nil {
		return 0, nil, err
	}
	request.Header.Set("Accept", "application/json")
	if body != nil {
		request.Header.Set("Content-Type", "application/json")
		request.Header["Idempotency-Key"] = nil // not sent; net/http then tries again if an idle connection had been closed
	}
	client := http.Client{Transport: e.Transport, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
	response, err := client.Do(request)
	if withURL, ok := errors.AsType[*url.Error](err); ok {
		return 0, nil, withURL.Err // the URL may hold a secret
	} else if err != nil {
		return 0, nil, err
	}
	defer response.Body.Close()
	answer, err = io.ReadAll(io.LimitReader(response.Body, int64(largest)+1))
	switch {
	case response.StatusCode != http.StatusOK:
		return response.StatusCode, nil, fmt.Errorf("it answered with status %d", response.StatusCode)
	case len(answer) > largest:
		return response.StatusCode, nil, fmt.Errorf("its answer has over %d KiB", largest>>10)
	}
	return response.StatusCode, bytes.TrimPrefix(answer, []byte("\ufeff")), err
}
