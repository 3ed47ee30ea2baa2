package integration

import (
	"slices"
	"testing"

	"github.com/mochi-mqtt/server/v2/packets"
)

func TestPubSetsProperties(t *testing.T) {
	t.Parallel()
	b := startBroker(t, "")
	sub := b.connect(options{})
	sub.Subscribe("a", 0)
	for _, flags := range []string{
		"--user-property k=-1=2 --user-property k= --response-topic r/1 --expiry 5m -D publish correlation-data -m -D publish content-type x/y",
		"-D publish user-property k -1=2 --user-property k= --property PUBLISH response-topic r/1 -D publish message-expiry-interval 300 " +
			"-D publish correlation-data -m -D publish content-type x/y -D publish topic-alias 1 -D publish payload-format-indicator 1 " +
			"-D connect request-response-information 1 -D connect user-property a b -D disconnect user-property c d",
	} {
		startCommand(t, "pub -t a -m -D -q 1 --priority high "+flags+" --url "+b.url("mqtt"), "").expect(0, "")
		got := sub.Expect(packets.Publish)
		p, user := got.Properties, []packets.UserProperty{{Key: "priority", Val: "high"}, {Key: "k", Val: "-1=2"}, {Key: "k"}}
		if string(got.Payload) != "-D" || !slices.Equal(p.User, user) || p.ResponseTopic != "r/1" || string(p.CorrelationData) != "-m" ||
			p.ContentType != "x/y" || p.MessageExpiryInterval < 270 || p.MessageExpiryInterval > 300 {
			t.Errorf("%s\nsent %q with %+v", flags, got.Payload, p)
		}
	}
}

func TestPubExplainsMistakesInProperties(t *testing.T) {
	t.Parallel()
	at := "pub -t a -n --url " + startBroker(t, "").url("mqtt") + " "
	for flags, want := range map[string]string{
		"-D publish user-property k":                     "write it like -D publish",
		"-D will content-type x":                         "pub sends no",
		"-D publish colour red":                          "give content-type, correlation-data",
		"-D publish payload-format-indicator 2":          "from 0 to 1",
		"--response-topic a -D publish response-topic b": "was given before",
		"--response-topic a/#":                           "without the wildcards",
		"--user-property k":                              "write it like tier=cloud",
		"--user-property k=\x01":                         "without control characters",
		"--expiry 1.5":                                   "give whole seconds",
	} {
		startCommand(t, at+flags, "").expect(2, want)
	}
}
