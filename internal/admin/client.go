package admin

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"
)

const (
	requestTimeout = 15 * time.Second
	// maxAnswer has room for a full page of the longest client ids.
	maxAnswer = 256 << 20
)

// Client calls the API of a running broker.
type Client struct {
	URL   string      // as ParseURL returns it
	Token string      // may be empty
	TLS   *tls.Config // may be nil
	body  []byte      // of the request
	conn  net.Conn    // if set, used in place of the URL's host
}

// ParseURL checks the address of an admin server, which may have a path if a
// proxy gave it one. A bare HOST:PORT means HTTP.
func ParseURL(text string) (string, error) {
	if !strings.Contains(text, "://") {
		text = "http://" + text
	}
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" || u.User != nil || strings.ContainsAny(text, "?#") {
		// Not quoted, because it may hold a secret.
		return "", errors.New("this is not an admin server's URL; write it like http://127.0.0.1:8080, with no login or query")
	}
	return strings.TrimRight(u.String(), "/"), nil
}

// Report is the totals, one page of sessions, and the first groups.
type Report struct {
	Totals Totals `json:"totals"`
	Page
	Groups []Group `json:"groups"`
}

// Report fetches the totals and a page of sessions. The limit also holds for groups, and for the members of each.
func (c Client) Report(ctx context.Context, offset, limit int) (r Report, err error) {
	if err := c.call(ctx, http.MethodGet, totalsPath, &r.Totals); err != nil {
		return r, err
	}
	if len(r.Totals.Levels) == 0 {
		return r, c.stranger("with no levels")
	}
	groups := GroupPage{Groups: []Group{}}
	if r.Totals.Groups > 0 {
		if err := c.call(ctx, http.MethodGet, fmt.Sprintf("%s?limit=%d&member_limit=%[2]d", groupsPath, limit), &groups); err != nil {
			return r, err
		}
	}
	r.Groups = groups.Groups
	err = c.call(ctx, http.MethodGet, fmt.Sprintf("%s?offset=%d&limit=%d", sessionsPath, offset, limit), &r.Page)
	return r, err
}

// Disconnect ends a client's connection.
func (c Client) Disconnect(ctx context.Context, id string) (d Disconnection, err error) {
	if err := c.call(ctx, http.MethodPost, sessionsPath+"/-/disconnect?id="+url.QueryEscape(id), &d); err != nil {
		return d, err
	}
	if d.ID != id {
		return d, c.stranger("without confirming")
	}
	return d, nil
}

func (c Client) call(ctx context.Context, method, path string, result any) error {
	response, err := c.request(ctx, method, path, requestTimeout)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if json.NewDecoder(io.LimitReader(response.Body, maxAnswer)).Decode(result) != nil {
		return c.stranger(response.Status)
	}
	return nil
}

// request returns an answer of 200, and turns any other into an error.
func (c Client) request(ctx context.Context, method, path string, timeout time.Duration) (*http.Response, error) {
	request, err := http.NewRequestWithContext(ctx, method, c.URL+path, bytes.NewReader(c.body))
	if err != nil {
		return nil, err
	}
	if c.Token != "" {
		request.Header.Set("Authorization", "Bearer "+c.Token)
	}
	transport := &http.Transport{TLSClientConfig: c.TLS, Proxy: http.ProxyFromEnvironment, DisableKeepAlives: true}
	if c.conn != nil {
		transport.Proxy, transport.DialContext = nil, func(context.Context, string, string) (net.Conn, error) { return c.conn, nil }
	}
	client := http.Client{
		Timeout: timeout, Transport: transport,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	response, err := client.Do(request)
	if err != nil {
		fix := "check that the broker runs, and give its admin address with --url"
		if errors.As(err, new(*tls.CertificateVerificationError)) {
			fix = "give the authority that signed its certificate with --cafile, and use a name that the certificate has"
		}
		return nil, fmt.Errorf("cannot reach %s: %w; %s", c.URL, errors.Unwrap(err), fix) // without the URL a second time
	}
	if response.StatusCode == http.StatusOK {
		return response, nil
	}
	defer response.Body.Close()
	var refusal problem
	switch {
	case response.StatusCode == http.StatusUnauthorized:
		return nil, fmt.Errorf("%s: the token is missing or wrong; give it with --token-file, or in %s", c.URL, TokenVariable)
	case json.NewDecoder(io.LimitReader(response.Body, maxAnswer)).Decode(&refusal) == nil && refusal.Error != "":
		return nil, fmt.Errorf("%.500s", refusal.Error)
	default:
		return nil, c.stranger(response.Status)
	}
}

// TokenVariable is where the command line looks for the token if it is given no file.
const TokenVariable = "PRIOMQ_ADMIN_TOKEN"

func (c Client) stranger(how string) error {
	return fmt.Errorf("%s answered %.60s, and not as priomq does; check the port in --url, and whether it needs https://", c.URL, how)
}
