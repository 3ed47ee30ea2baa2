package broker

import (
	"io"
	"strings"
	"testing"
)

func TestBridgeMistakes(t *testing.T) {
	const named, sound = "name: a, url: 'mqtt://far', ", "name: a, url: 'mqtt://far', out: [x], "
	for keys, want := range map[string]string{
		"url: 'mqtt://far', out: [x]":                        `[0].name: "" is not a name`,
		"name: a/b, url: 'mqtt://far', out: [x]":             `[0].name: "a/b" is not a name`,
		sound + "}, {" + sound:                               `[1].name: "a" is used twice`,
		"name: a, out: [x]":                                  `[0].url: not a broker's URL`,
		"name: a, url: 'tcp://far', out: [x]":                `[0].url: unknown scheme "tcp"`,
		"name: a, url: 'mqtt://me:pw@far', out: [x]":         `[0].url: the URL takes no login`,
		sound + "tls: {ca: ca.crt}":                          `[0].tls: mqtt:// is not encrypted`,
		sound + "keep_alive: 10ms":                           `[0].keep_alive: it is out of range`,
		sound + "password_file: absent":                      `absent`,
		sound + "usename: me":                                `did you mean "username"?`,
		named:                                                `[0].out: the bridge carries nothing`,
		named + "out: ['a/#/b']":                             `[0].out[0].topic: "a/#/b" is not a topic filter`,
		named + "out: [x, {topic: x, prefix: p/}]":           `[0].out[1].topic: "x" is listed twice`,
		named + "in: [$share/g/x]":                           `[0].in[0].topic: a bridge cannot join a shared subscription`,
		named + "in: [{topic: '#', prefix: site}]":           `[0].in[0].prefix: "site" cannot go before the topic`,
		sound + "protocol: 3.1":                              `[0].protocol: "3.1" is not a version`,
		sound + "protocol: 3.1.1, password_file: p":          `[0].password_file: MQTT 3.1.1 takes no password without`,
		sound + "max_messages: 1":                            `[0].max_messages: 1 is out of range`,
		sound + "state_topic: a/+":                           `[0].state_topic: "a/+" is not a topic name`,
		named + "in: [{topic: '#', local_prefix: far}]":      `[0].in[0].local_prefix: "far" cannot go before the topic`,
		named + "out: [a/x, {topic: x, local_prefix: a/}]":   `[0].out[1].topic: "a/x" is listed twice`,
		named + "in: [p/x, {topic: x, prefix: p/}]":          `[0].in[1].topic: "p/x" is listed twice`,
		named + "in: [{topic: x, local_prefix: $priomq/}]":   `[0].in[0].local_prefix: topics that begin with $priomq/`,
		named + "in: [{topic: x, local_prefix: $SYS/}]":      `[0].in[0].local_prefix: only this broker`,
		named + `out: [{topic: x, prefix: "p\t/"}]`:          `[0].out[0].prefix: it holds a control character`,
		sound + `client_id: "a\n"`:                           `[0].client_id: it holds a control character`,
		named + "in: [{topic: x, qos: 3}]":                   `[0].in[0].qos: 3 is not a QoS`,
		"name: a, url: 'wss://far', in: [x], tls: {cert: c}": `key`,
	} {
		config, err := loadText(t, "bridges:\n  [{"+keys+"}]")
		if err == nil {
			err = config.Check(io.Discard)
		}
		if err == nil || !strings.HasPrefix(err.Error(), "c.yaml:2: bridges") || !strings.Contains(err.Error(), want) {
			t.Errorf("%s\ngot  %v\nwant %s", keys, err, want)
		}
	}
}

func TestBridgeTopicKeepsQoS0AndDefaultsTo1(t *testing.T) {
	out := routes(mustLoadText(t, "bridges: [{name: a, url: 'mqtt://far', out: [x, {topic: y, qos: 0}]}]").Bridges[0].Out)
	if out[0].QoS != 1 || out[1].QoS != 0 {
		t.Errorf("the routes are %+v", out)
	}
}

func TestBridgeRoutesThatStillRun(t *testing.T) {
	const named = "storage: {path: none}\nadmin: {address: none}\nlisteners: [mqtt://127.0.0.1:0]\nbridges: [{name: a, url: 'mqtt://127.0.0.1:1', "
	if err := mustLoadText(t, named+"in: [x, {topic: x, prefix: p/}]}]").Check(io.Discard); err != nil {
		t.Errorf("two far filters for one local one give %v", err)
	}
	var log strings.Builder
	config := mustLoadText(t, named+"in: [x, x]}]")
	config.Log.Output = &log
	b, err := New(config)
	if err != nil {
		t.Fatal(err)
	}
	if err := b.release(); err != nil || !strings.Contains(log.String(), "listed twice") {
		t.Errorf("a repeated route gives %v and the log\n%s", err, &log)
	}
}
