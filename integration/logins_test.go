package integration

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/priomq/priomq/internal/lab/mqtttest"
)

const (
	tokenAuth   = "auth: {jwt: {secret_file: secret}, max_level: medium, users: {toy: {max_level: low}}}"
	tokenSecret = "a secret of more than thirty-two bytes"
)

type claims = jwt.MapClaims

func with(t *testing.T, c claims) options {
	t.Helper()
	token, err := jwt.NewWithClaims(jwt.SigningMethodHS256, c).SignedString([]byte(tokenSecret))
	if err != nil {
		t.Fatal(err)
	}
	return options{User: "ignored", Password: token}
}

func lastingWith(t *testing.T, id string, c claims) options {
	t.Helper()
	o := with(t, c)
	o.ID, o.Persistent = id, true
	return o
}

// reading returns the claims of a user who may read some topics, and use those of takeRest.
func reading(user string, filters ...string) claims {
	return claims{"sub": user, "topics": claims{"read": filters, "readwrite": []string{"$mark/#"}}}
}

func startWithTokens(t *testing.T) *broker {
	t.Helper()
	b := newBroker(t, tokenAuth)
	b.putFile("secret", tokenSecret+"\n")
	b.start()
	return b
}

func TestTokenOrServiceAloneClosesTheBroker(t *testing.T) {
	t.Parallel()
	refuseAll := serviceAuth(t, func(w http.ResponseWriter, _ map[string]string) { w.WriteHeader(http.StatusForbidden) })
	for _, settings := range []string{tokenAuth, refuseAll} {
		b := newBroker(t, settings+"\nadmin: {address: '127.0.0.1:0'}")
		b.putFile("secret", tokenSecret)
		b.start()
		expectLoginCode(t, b.url("mqtt"), options{}, loginDenied)
		expectLoginCode(t, b.url("mqtt"), as("ann"), loginWrong)
		b.operator().expect(http.StatusForbidden, "DELETE /api/v1/sessions/any")
	}
}

func TestTokenGivesALevel(t *testing.T) {
	t.Parallel()
	b := startWithTokens(t)
	reader := lastingWith(t, "reader", claims{"sub": "root"})
	b.subscribeAndLeave(reader, "#")
	for _, sender := range [][2]string{{"lowered", "low"}, {"toy", "high"}, {"default"}, {"raised", "high"}} {
		given := claims{"sub": sender[0]}
		if sender[1] != "" {
			given["max_level"] = sender[1]
		}
		publish(t, b.connect(with(t, given)), msg(sender[0], "high"))
	}
	mortal := with(t, claims{"sub": "ann", "max_level": "high"})
	mortal.Will = new(msg("will", "high"))
	breakOff(b.connect(mortal))
	expectOnly(t, b.connect(reader), "raised will default lowered toy")
}

func TestConnectionEndsWithItsToken(t *testing.T) {
	t.Parallel()
	b := startWithTokens(t)
	watcher := b.connect(with(t, claims{"sub": "root"}))
	watcher.Subscribe("#", 1)
	expires := time.Unix(time.Now().Unix()+3, 0)
	brief := with(t, claims{"sub": "ann", "exp": expires.Unix()})
	brief.Will = new(msg("will", ""))
	expectDisconnect(t, b.connect(brief), loginDenied)
	expectSame(t, "the end came early", time.Now().Before(expires), false)
	expectOrder(t, watcher, "will")
	expectLoginCode(t, b.url("mqtt"), brief, loginWrong)
}

func TestGrantStaysWithAnOfflineSessionThroughACrash(t *testing.T) {
	t.Parallel()
	b := startWithTokens(t)
	root := with(t, claims{"sub": "root"})
	b.subscribeAndLeave(lastingWith(t, "plc", reading("ann", "a/#", "b/#")), "#")
	mortal := with(t, reading("bob"))
	mortal.Will = new(retained(on("a/will", "will", "")))
	expectWrites(t, b.connect(mortal), "", "a/1")
	publish(t, b.connect(root), on("a/1", "a1", ""), on("b/1", "b1", ""), on("c/1", "c1", ""))
	b.killAndStart()
	publish(t, b.connect(root), on("a/2", "a2", ""), on("b/2", "b2", ""), on("c/2", "c2", ""))

	expectLoginCode(t, b.url("mqtt"), lastingWith(t, "plc", reading("guest", "a/#")), loginDenied)
	// What the old grant kept out was never queued, and what the new one keeps out is not sent.
	expectOnly(t, b.connect(lastingWith(t, "plc", reading("ann", "a/#", "c/#"))), "a1 a2")
}

func TestGrantsHoldAcrossNodes(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2, tokenAuth)
	for _, n := range c {
		n.putFile("secret", tokenSecret)
	}
	c.start()
	pub := c[0].connect(with(t, claims{"sub": "root"}))

	c[0].subscribeAndLeave(lastingWith(t, "plc", reading("ann", "a/#", "b/#")), "+/1")
	publish(t, pub, on("a/1", "a", ""), on("b/1", "b", ""), on("c/1", "c", ""))
	guest := lastingWith(t, "plc", reading("guest", "a/#"))
	expectLoginCode(t, c[1].url("mqtt"), guest, loginDenied)
	guest.Persistent = false
	expectLoginCode(t, c[1].url("mqtt"), guest, loginDenied)
	expectOnly(t, c[1].connect(lastingWith(t, "plc", reading("ann", "a/#", "c/#"))), "a")

	members := map[string]*mqtttest.Client{}
	for _, kind := range []string{"x", "y"} {
		members[kind] = c[1].connect(with(t, reading(kind, "jobs/"+kind)))
		members[kind].Subscribe("$share/g/jobs/+", 1)
	}
	for kind, member := range members {
		publish(t, pub, on("jobs/"+kind, "1", ""), on("jobs/"+kind, "2", ""), on("jobs/"+kind, "3", ""))
		expectOrder(t, member, "1 2 3")
	}
}

// serviceAuth starts a login service, and returns the settings that use it.
func serviceAuth(t *testing.T, answer func(w http.ResponseWriter, login map[string]string)) string {
	t.Helper()
	service := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var login map[string]string
		if err := json.NewDecoder(r.Body).Decode(&login); err != nil {
			t.Error(err)
		}
		answer(w, login)
	}))
	t.Cleanup(service.Close)
	return fmt.Sprintf("auth: {http: {url: %q, timeout: 1m}}", service.URL)
}

func TestSlowServiceHoldsUpOnlyItsLogin(t *testing.T) {
	t.Parallel()
	asked := make(chan map[string]string, 1)
	b := startBroker(t, serviceAuth(t, func(w http.ResponseWriter, login map[string]string) {
		if login["user"] == "slow" {
			asked <- login
			<-t.Context().Done()
		}
		fmt.Fprint(w, `{"topics": ["plant/#"]}`)
	})+"\nlimits: {connect_timeout: 3s}")
	socket := mqtttest.Dial(t, nil, b.url("mqtt"))
	slow := mqtttest.New(t, socket, mqtttest.V5)
	slow.Send(lastingAs("slow", "plc").Packet())
	expectSame(t, "the call", <-asked, map[string]string{"client": "plc", "user": "slow", "password": "the word of slow", "remote": socket.LocalAddr().String()})

	ann := b.connect(as("ann"))
	ann.Subscribe("#", 1)
	expectWrites(t, b.connect(as("bob")), "plant/door", "office")
	expectOrder(t, ann, "plant/door")
	expectSame(t, "the CONNACK's code", slow.Next().ReasonCode, byte(0x88))
	b.awaitText("the login service at auth.http.url is unavailable")
}
