package broker

import (
	"slices"
	"testing"
	"time"

	"github.com/mochi-mqtt/server/v2/packets"

	"github.com/priomq/priomq/internal/lab/mqtttest"
)

func TestAlarmGoesNextWithOneInFlight(t *testing.T) {
	url := runInProcess(t, Config{Limits: Limits{MaxInflight: 1}, Storage: Storage{Path: none}}).URLs()[0]
	device := mqtttest.Connect(t, url, mqtttest.Options{ID: "device", Version: mqtttest.V311})
	modern := mqtttest.Connect(t, url, mqtttest.Options{ReceiveMaximum: 100})
	device.Subscribe("cmd", 1)
	modern.Subscribe("cmd", 1)
	publisher := mqtttest.Connect(t, url, mqtttest.Options{})
	publisher.Publish(mqtttest.Message{Topic: "cmd", Payload: "1", QoS: 1})
	held := device.Receive()
	publisher.Publish(mqtttest.Message{Topic: "cmd", Payload: "2", QoS: 1})
	publisher.Publish(mqtttest.Message{Topic: "cmd", Payload: "alarm", QoS: 1, User: []string{"priority", "high"}})
	for range 3 { // its own Receive Maximum counts
		modern.Receive()
	}
	got := []string{held.Payload}
	for range 2 {
		device.Ping() // fails if a second message comes first
		device.Ack(held)
		held = device.Receive()
		got = append(got, held.Payload)
	}
	if want := []string{"1", "alarm", "2"}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestLongestKeepAlive(t *testing.T) {
	connect := func(url string, version byte, seconds uint16) (*mqtttest.Client, mqtttest.Packet) {
		c := mqtttest.New(t, mqtttest.Dial(t, nil, url), version)
		hello := mqtttest.Options{Version: version}.Packet()
		hello.Connect.Keepalive = seconds
		c.Send(hello)
		return c, c.Expect(packets.Connack)
	}
	start := func(longest time.Duration) string {
		return runInProcess(t, Config{Limits: Limits{MaxKeepAlive: longest}, Storage: Storage{Path: none}}).URLs()[0]
	}
	url := start(time.Minute)
	for _, c := range []struct {
		version, code byte
		asked, told   uint16
	}{
		{mqtttest.V5, 0, 60, 0}, {mqtttest.V5, 0, 61, 60}, {mqtttest.V5, 0, 0, 60},
		{mqtttest.V311, 0, 60, 0}, {mqtttest.V311, 2, 61, 0}, {mqtttest.V311, 2, 0, 0},
	} {
		client, connack := connect(url, c.version, c.asked)
		if connack.ReasonCode != c.code || connack.Properties.ServerKeepAlive != c.told {
			t.Errorf("%+v: got code %d and keep-alive %d", c, connack.ReasonCode, connack.Properties.ServerKeepAlive)
		}
		client.Close()
	}
	silent, _ := connect(start(time.Second), mqtttest.V5, 0)
	if code := silent.Expect(packets.Disconnect).ReasonCode; code != packets.ErrKeepAliveTimeout.Code {
		t.Errorf("a silent client got %#x", code)
	}
	silent.Close()
}
