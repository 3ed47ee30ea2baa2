package broker_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net"

	mqtt "github.com/mochi-mqtt/server/v2"
	"github.com/mochi-mqtt/server/v2/packets"

	"github.com/priomq/priomq/broker"
)

// quiet returns the config of a broker that leaves no trace on this machine.
func quiet() broker.Config {
	return broker.Config{
		Listeners: []broker.Listener{{URL: "mqtt://127.0.0.1:0"}},
		Storage:   broker.Storage{Path: "none"},
		Admin:     broker.Admin{Address: "none"},
		Log:       broker.Log{Output: io.Discard},
	}
}

// show returns a handler that sends each message's topic and level to a channel.
func show(to chan<- string) mqtt.InlineSubFn {
	return func(_ *mqtt.Client, _ packets.Subscription, pk packets.Packet) {
		to <- pk.TopicName + " " + pk.Properties.User[0].Val
	}
}

// smokeHook drops empty readings, and makes those that tell of smoke urgent.
type smokeHook struct{ mqtt.HookBase }

func (*smokeHook) ID() string               { return "smoke" }
func (*smokeHook) Provides(event byte) bool { return event == mqtt.OnPublish }

func (*smokeHook) OnPublish(_ *mqtt.Client, pk packets.Packet) (packets.Packet, error) {
	if len(pk.Payload) == 0 {
		return pk, packets.ErrRejectPacket
	}
	if bytes.Contains(pk.Payload, []byte("smoke")) {
		pk.Properties.User = []packets.UserProperty{{Key: "priority", Val: "high"}}
	}
	return pk, nil
}

func ExampleBroker_AddHook() {
	b, err := broker.New(quiet())
	check(err)
	defer b.Close()
	check(b.AddHook(new(smokeHook), nil))

	received := make(chan string, 1)
	check(b.Subscribe("room/#", 1, show(received)))
	fmt.Println(b.Publish("room/1", nil, false, 1))
	check(b.Publish("room/2", []byte("smoke"), false, 1))
	fmt.Println(<-received)
	// Output:
	// packet rejected
	// room/2 high
}

func ExampleBroker_AddClassifier() {
	b, err := broker.New(quiet())
	check(err)
	defer b.Close()
	check(b.AddClassifier(func(_ *mqtt.Client, pk packets.Packet) string {
		if len(pk.Payload) > 0 && pk.Payload[0]&0x80 != 0 { // the sensor's alarm bit
			return "high"
		}
		return ""
	}))

	received := make(chan string, 1)
	check(b.Subscribe("sensor/#", 1, show(received)))
	check(b.Publish("sensor/7", []byte{0x81}, false, 0))
	fmt.Println(<-received)
	// Output: sensor/7 high
}

// A program on a device publishes while its uplink is down. Once the bridge connects, the alarm goes first.
func Example_device() {
	// This broker stands for the cloud's, and serves a listener of the program's own.
	socket, err := new(net.ListenConfig).Listen(context.Background(), "tcp", "127.0.0.1:0")
	check(err)
	config := quiet()
	config.Listeners = []broker.Listener{{Socket: socket}}
	cloud, err := broker.New(config)
	check(err)
	defer cloud.Close()
	received := make(chan string, 3)
	check(cloud.Subscribe("pump/#", 1, show(received)))
	go func() { _ = cloud.Run(context.Background()) }()

	config = quiet() // with a Storage.Path, the backlog would survive a restart
	config.Bridges = []broker.Bridge{{Name: "uplink", URL: cloud.URLs()[0], Out: []broker.BridgeTopic{{Topic: "pump/#"}}}}
	device, err := broker.New(config)
	check(err)
	defer device.Close()
	check(device.Publish("pump/flow", []byte("12.5"), false, 1))
	check(device.PublishLevel("medium", "pump/filter", []byte("worn"), false, 1))
	check(device.PublishLevel("high", "pump/alarm", []byte("dry"), false, 1))
	go func() { _ = device.Run(context.Background()) }()

	for range 3 {
		fmt.Println(<-received)
	}
	// Output:
	// pump/alarm high
	// pump/filter medium
	// pump/flow low
}
