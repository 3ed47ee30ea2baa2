package auth

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/priomq/priomq/internal/mqtt/wire"
)

// handled is a transport with no socket.
type handled http.HandlerFunc

func (h handled) RoundTrip(r *http.Request) (*http.Response, error) {
	w := httptest.NewRecorder()
	if h(w, r); r.Context().Err() != nil {
		return nil, r.Context().Err()
	}
	return w.Result(), nil
}

func endpointOf(h handled) Endpoint {
	return Endpoint{URL: "http://127.0.0.1/login", Transport: h, Timeout: 5 * time.Second, Failed: func(error) {}}
}

func codeOf(refusal *wire.Fault) wire.Code {
	if refusal == nil {
		return wire.Success
	}
	return refusal.Code
}

func TestServiceAnswers(t *testing.T) {
	for _, c := range []struct {
		status int
		body   string
		want   wire.Code
		grant  Grant
	}{
		{200, "", wire.Success, ""}, {200, "OK\n", wire.Success, ""},
		{200, "\ufeff " + `{"max_level": "high"}`, wire.Success, `{"max_level":"high"}`},
		{401, "", wire.BadLogin, ""}, {403, "{", wire.BadLogin, ""},
		{204, "", wire.Unavailable, ""}, {307, "", wire.Unavailable, ""}, {404, "", wire.Unavailable, ""}, {500, "", wire.Unavailable, ""},
		{200, `{"topics": ["a"`, wire.Unavailable, ""}, {200, `["a"]`, wire.Unavailable, ""}, {200, `{"max_level": "top"}`, wire.Unavailable, ""},
		{200, strings.Repeat(" ", largestAnswer+1), wire.Unavailable, ""},
	} {
		var requests []string
		step := NewService(endpointOf(func(w http.ResponseWriter, r *http.Request) {
			body, _ := io.ReadAll(r.Body)
			requests = append(requests, fmt.Sprint(r.Method, " ", r.Header.Get("Content-Type"), " ", string(body)))
			w.Header().Set("Location", "/elsewhere")
			w.WriteHeader(c.status)
			fmt.Fprint(w, c.body)
		}), isLevel)
		login, refusal := step.Check(t.Context(), Claim{Client: "c", Remote: "192.0.2.1:5", User: "ann", Password: `a"b`})
		if codeOf(refusal) != c.want || refusal == nil && *login != (Login{Method: "http", User: "ann", Grant: c.grant}) {
			t.Errorf("%d %.30q: got %v and %v", c.status, c.body, login, refusal)
		}
		if got := strings.Join(requests, "\n"); got != `POST application/json {"client":"c","password":"a\"b","remote":"192.0.2.1:5","user":"ann"}` {
			t.Errorf("the service got %s", got)
		}
	}
}

func TestCallsToASilentServiceAreBounded(t *testing.T) {
	for name, c := range map[string]struct {
		earlier *Login
		atOnce  int32
		want    wire.Code
	}{
		"new clients":               {nil, mostCalls, wire.Unavailable},
		"its own, after a reload":   {&Login{Method: "http"}, mostReviews, wire.Success},
		"another's, after a reload": {&Login{Method: "password"}, mostReviews, wire.Unavailable},
	} {
		synctest.Test(t, func(t *testing.T) {
			var calls atomic.Int32
			step, began := NewService(endpointOf(func(_ http.ResponseWriter, r *http.Request) {
				calls.Add(1)
				<-r.Context().Done()
			}), isLevel), time.Now()
			var crowd sync.WaitGroup
			for range 200 {
				crowd.Go(func() {
					if _, refusal := step.Check(t.Context(), Claim{User: "ann", Earlier: c.earlier}); codeOf(refusal) != c.want {
						t.Errorf("%s: got %v", name, refusal)
					}
				})
			}
			if synctest.Wait(); calls.Load() != c.atOnce {
				t.Errorf("%s: %d calls at once", name, calls.Load())
			}
			if crowd.Wait(); c.earlier == nil && time.Since(began) != step.Timeout {
				t.Errorf("%s: the last waited %v", name, time.Since(began))
			}
		})
	}
}

func TestTheFirstStepThatKnowsAClientDecides(t *testing.T) {
	tokens, file := tokenStep(t, ReadSecrets, newSecret), passwordDoor(t, "ann:"+secret7)
	anyone := NewService(endpointOf(func(http.ResponseWriter, *http.Request) {}), isLevel)
	all, welcoming := Door{Steps: Chain{tokens, file, anyone}}, Door{Steps: Chain{tokens, file}, Anonymous: true}
	token := func(secret string) string { return sign(t, "HS256", "", []byte(secret), jwt.MapClaims{"sub": "eve"}) }
	for _, c := range []struct {
		door                 Door
		user, password, want string
	}{
		{all, "ann", token(newSecret), "0 jwt eve"}, {all, "bob", token(oldSecret), "86  "},
		{all, "ann", "secret", "0 password ann"}, {all, "ann", "wrong", "86  "},
		{all, "bob", "a.b.c", "0 http bob"}, {all, "bob", "\xff", "86  "},
		{all, "", "", "87  "}, {all, "", "word", "86  "},
		{welcoming, "", "", "0  "}, {welcoming, "bob", "", "86  "}, {welcoming, "", token(oldSecret), "86  "},
	} {
		login, refusal := c.door.Admit(t.Context(), Claim{User: c.user, Password: c.password})
		if got := fmt.Sprintf("%x %s %s", byte(codeOf(refusal)), login.Method, login.User); got != c.want {
			t.Errorf("%q with %.20q: got %q, want %q", c.user, c.password, got, c.want)
		}
	}
}
