package integration

import (
	"os"
	"testing"

	paho "github.com/eclipse/paho.golang/packets"
	"github.com/mochi-mqtt/server/v2/packets"
	"golang.org/x/sys/unix"

	"github.com/priomq/priomq/internal/lab/mqtttest"
)

const refusedForDisk = 0x97

// limitFileSize makes the broker's writes fail past an offset in any file.
func (b *broker) limitFileSize(bytes uint64) {
	b.t.Helper()
	if err := unix.Prlimit(b.cmd.Process.Pid, unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: bytes, Max: unix.RLIM_INFINITY}, nil); err != nil {
		b.t.Fatal(err)
	}
}

// publishUntilAccepted waits for the store to recover.
func publishUntilAccepted(t *testing.T, c *mqtttest.Client, m message) {
	t.Helper()
	eventually(t, nameOf(m)+" is accepted", func() bool { return c.Publish(m) == 0 })
}

func TestFailingDiskRefusesKeepsLiveTrafficAndRecovers(t *testing.T) {
	t.Parallel()
	b := startBroker(t, "")
	b.subscribeAndLeave(reader, "data")
	pub, live := b.connect(options{ID: "writer", Persistent: true}), b.connect(options{})
	live.Subscribe("live", 2)
	publish(t, pub, msg("before", ""))

	b.limitFileSize(0)
	for _, m := range []message{msg("refused", ""), atQoS(2, msg("refused", "high")), toRetain("kept", "refused")} {
		expectSame(t, "the code", pub.Publish(m), refusedForDisk)
	}
	b.awaitLog(fields{"level": "error", "path": "priomq-data"})
	old := b.connect(options{ID: "old", Version: mqtttest.V311})
	old.Send(publishPacket(1, msg("unanswered", "")))
	expectSame(t, "what an MQTT 3 publisher gets", old.ExpectClosed(), []packets.Packet(nil))
	publish(t, b.connect(options{}), atQoS(0, on("live", "a", "")), on("live", "b", ""), atQoS(2, on("live", "c", "")))
	expectOrder(t, live, "a b c")
	newcomer := options{ID: "newcomer", Persistent: true}
	b.subscribeAndLeave(newcomer, "data")

	b.limitFileSize(unix.RLIM_INFINITY)
	publishUntilAccepted(t, pub, msg("after", ""))
	b.awaitLog(fields{"message": "the store takes messages again"})
	b.killAndStart()
	expectOnly(t, b.connect(reader), "before after")
	expectOnly(t, b.connect(newcomer), "after")
}

// A PUBCOMP frees the packet id. Were it still on disk, a restart would take the next message with it for a repeat.
func TestPubcompWaitsUntilAFailingDiskHasTheRelease(t *testing.T) {
	t.Parallel()
	b, writer := startBroker(t, ""), options{ID: "writer", Persistent: true}
	b.subscribeAndLeave(reader, "data")
	pub := b.connect(writer)
	pub.Send(publishPacket(77, atQoS(2, msg("first", ""))))
	pub.Expect(packets.Pubrec)

	b.limitFileSize(0)
	for range 2 { // the second PUBREL is for an id that only the disk still has
		pub = b.connect(writer)
		sendAck(pub, packets.Pubrel, 77)
		pub.Send(publishPacket(78, atQoS(2, on("live", "unstored", ""))))
		pub.Expect(packets.Pubrec)
		sendAck(pub, packets.Pubrel, 78)
		expectSame(t, "the id of the first PUBCOMP", pub.Expect(packets.Pubcomp).PacketID, 78)
	}
	b.limitFileSize(unix.RLIM_INFINITY)
	expectSame(t, "the id of the withheld PUBCOMP", pub.Expect(packets.Pubcomp).PacketID, 77)

	b.killAndStart()
	pub = b.connect(writer)
	pub.Send(publishPacket(77, atQoS(2, msg("second", ""))))
	pub.Expect(packets.Pubrec)
	expectOnly(t, b.connect(reader), "first second")
}

func TestBridgeKeepsInboundInOrderThroughAFailingDisk(t *testing.T) {
	t.Parallel()
	b, far := startScripted(t, "in: [{topic: data, prefix: site/, qos: 2}]", "")
	b.subscribeAndLeave(reader, "data")
	far.accept(noLimits)
	b.limitFileSize(0)
	far.publish(1, on("site/data", "first", ""))
	b.awaitLog(fields{"reason": "disk_failed"})
	far.publish(2, atQoS(2, on("site/data", "second", "")))
	far.expectNothing()
	b.limitFileSize(unix.RLIM_INFINITY)
	publishUntilAccepted(t, b.connect(options{}), msg("local", "high"))
	far.publish(3, on("site/data", "third", ""))
	next[*paho.Puback](far)
	next[*paho.Pubrec](far)
	next[*paho.Puback](far)
	b.killAndStart()
	expectOnly(t, b.connect(reader), "local first second third")
}

func TestDiskThatFailsBeforeThereIsAStore(t *testing.T) {
	t.Parallel()
	b := startBroker(t, "")
	b.limitFileSize(5000)
	b.subscribeAndLeave(reader, "data")
	pub := b.connect(options{})
	expectSame(t, "the code", pub.Publish(msg("refused", "")), refusedForDisk)
	b.limitFileSize(unix.RLIM_INFINITY)
	publishUntilAccepted(t, pub, msg("accepted", ""))
	b.killAndStart()
	expectOnly(t, b.connect(reader), "accepted")
}

func startOnSmallDisk(t *testing.T, size string) *broker {
	t.Helper()
	b := newBroker(t, "")
	folder := b.storeFolder()
	if err := os.Mkdir(folder, 0o700); err != nil {
		t.Fatal(err)
	}
	if err := unix.Mount("tmpfs", folder, "tmpfs", 0, "size="+size); err != nil {
		lacking(t, "cannot mount a small disk: "+err.Error())
	}
	t.Cleanup(func() { _ = unix.Unmount(folder, unix.MNT_DETACH) })
	b.start()
	return b
}

func TestBulkLeavesTheAlarmsTheirShareOfASmallDisk(t *testing.T) {
	t.Parallel()
	b := startOnSmallDisk(t, "2m")
	b.subscribeAndLeave(reader, "data")
	pub := b.connect(options{})
	bulk := fillUp(t, pub, sized(10_000, msg("bulk", "low")), quotaExceeded)
	old := b.connect(options{ID: "old", Version: mqtttest.V311})
	old.Send(publishPacket(1, sized(10_000, msg("unanswered", ""))))
	expectSame(t, "what an MQTT 3 publisher gets", old.ExpectClosed(), []packets.Packet(nil))
	alarms := series(50, sized(1000, msg("alarm", "high")))
	publish(t, pub, alarms...)
	expectSame(t, "bulk got over half of the disk", len(bulk)*10_000 > 1<<20, true)
	b.killAndStart()
	expectAll(t, b.connect(reader), append(alarms, bulk...))
}

func TestFullDiskRecoversByDraining(t *testing.T) {
	t.Parallel()
	b := startOnSmallDisk(t, "512k")
	b.subscribeAndLeave(reader, "data")
	pub := b.connect(options{})
	accepted := fillUp(t, pub, sized(3000, msg("m", "high")), refusedForDisk) // only the top level can fill it

	b.killAndStart()
	sub := b.connect(reader)
	expectAll(t, sub, accepted)
	sub.Disconnect()
	pub, again := b.connect(options{}), accepted[:len(accepted)/2]
	for _, m := range again {
		publishUntilAccepted(t, pub, m)
	}
	b.killAndStart()
	expectAll(t, b.connect(reader), again)
}
