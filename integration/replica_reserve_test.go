package integration

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/mochi-mqtt/server/v2/packets"

	"github.com/priomq/priomq/internal/lab/mqtttest"
)

// No reservation lapses in these tests, however slow the machine.
const longReservations = "limits: {reservation: 1h}\n"

func TestReplicatedReservationFollowsItsWorkerFromALostLeader(t *testing.T) {
	t.Parallel()
	c := startReplicated(t, 3, longReservations)
	lost := c.leader()
	one, other := c[(lost+1)%3], c[(lost+2)%3]
	held := c[lost].worker("held")
	publish(t, c[lost].connect(options{}), atQoS(2, job("a1", "reserve=a")))
	expectOrder(t, held, "a1")
	publish(t, held, toRetain("settled", "a1")) // behind its acknowledgement in the log
	spare, pub := one.worker("spare"), other.connect(options{})
	c[lost].loseDisk()
	c.awaitLost(lost)

	sendJob(pub, job("a2", "reserve=a")) // while the worker is on no node
	held = one.failOver("held")
	expectSame(t, "PUBACK's code", pub.Expect(packets.Puback).ReasonCode, 0)
	expectOrder(t, held, "a2")
	publish(t, pub, job("b1", "reserve=b"), job("a3", "reserve=a"))
	expectOrder(t, spare, "b1")
	expectOrder(t, held, "a3")
	expectCodeFor(t, pub, job("c1", "reserve=c"), noneQualifies)
	expectCodeFor(t, pub, job("plain"), noneQualifies)

	// A member that leaves by itself is not waited for.
	publish(t, pub, job("b2", "release=b"))
	expectOrder(t, spare, "b2")
	publish(t, pub, job("a4", "reserve=a"))
	held.Receive()
	held.Close()
	expectOrder(t, spare, "a4")
	publish(t, pub, job("a5", "reserve=a"))
	expectOrder(t, spare, "a5")
	tellAllNodes(other.failOver("held"))
	expectCodeFor(t, pub, job("c2", "reserve=c"), 0)
	expectOnly(t, spare, "")

	// Nor is one that unsubscribes.
	publish(t, pub, job("a6", "reserve=a"), job("a7", "reserve=a"))
	spare.Receive()
	heir := other.worker("heir")
	spare.Send(mqtttest.Packet{FixedHeader: mqtttest.Header(packets.Unsubscribe), PacketID: 9, Filters: packets.Subscriptions{{Filter: crewFilter}}})
	expectOrder(t, heir, "a7")
}

func TestReplicatedReservationsAndReleasesOutliveARestartOfAllNodes(t *testing.T) {
	t.Parallel()
	c := startReplicated(t, 3, longReservations)
	pub := c[2].connect(options{})
	for i, key := range []string{"gone", "b", "a", "c"} {
		w := c[(i+1)%3].worker(key)
		publish(t, pub, atQoS(2, job(key, "reserve="+key)))
		if expectOrder(t, w, key); key == "c" {
			publish(t, pub, atQoS(2, job("last", "release=c")))
			expectOrder(t, w, "last")
		}
		publish(t, w, toRetain("settled", key)) // behind its acknowledgements in the log
	}
	c[0].stop() // its worker's end reaches the log, and those of the others do not
	c[1].kill()
	c[2].kill()
	c.startTogether()

	a, b, freed := c[1].failOver("a"), c[2].failOver("b"), c[0].failOver("c")
	tellAllNodes(a, b, freed)
	pub = c[0].connect(options{})
	publish(t, pub, job("x", "reserve=x"))
	expectOrder(t, freed, "x")
	expectCodeFor(t, pub, job("y", "reserve=y"), noneQualifies)
	publish(t, pub, job("b2", "reserve=b"), job("a2", "reserve=a"))
	expectOrder(t, a, "a2")
	expectOrder(t, b, "b2")

	// A key's jobs wait for a worker that is not back, but not for ever.
	publish(t, pub, job("x2", "release=x"), job("waits", "reserve=gone"))
	expectOrder(t, freed, "x2 waits")
}

func TestReplicatedKeysThatRaceGetOneWorkerEach(t *testing.T) {
	t.Parallel()
	c := startReplicated(t, 3, longReservations)
	var workers, sources []*mqtttest.Client
	for i, o := range []options{{}, {ID: "clean"}, {ID: "kept", Persistent: true}} {
		workers, sources = append(workers, c[i].connect(o)), append(sources, c[i].connect(options{}))
		publish(t, workers[i], reportOf("cpu", fmt.Sprint(i))) // so that all nodes prefer the same
	}
	tellAllNodes(workers...)
	race := func(property string, keys ...string) (got [][]string) {
		for i, key := range keys {
			sendJob(sources[i], job(key, property+"="+key, "anycast=min:cpu"))
		}
		for i := range keys {
			expectSame(t, "PUBACK's code", sources[i].Expect(packets.Puback).ReasonCode, 0)
		}
		return gather(t, len(keys), workers...)
	}
	for range 3 {
		first := race("reserve", "a", "b", "c")
		if slices.ContainsFunc(first, func(keys []string) bool { return len(keys) != 1 }) {
			t.Fatalf("the workers have the keys %v", first)
		}
		expectSame(t, "the keys of the workers, from other nodes", race("release", "b", "c", "a"), first)
		if got := race("reserve", "k", "k", "k"); !slices.ContainsFunc(got, func(keys []string) bool { return len(keys) == 3 }) {
			t.Fatalf("one key has several workers: %v", got)
		}
		race("release", "k")
	}
}

func TestReplicatedReservationIsRenewedByUseAndThenLapses(t *testing.T) {
	t.Parallel()
	const term = 2 * time.Second
	c := startReplicated(t, 3, fmt.Sprintf("limits: {reservation: %v}\n", term))
	w, source, rival := c[0].subscriber(crewFilter, 1), c[1].connect(options{}), c[2].connect(options{})
	publish(t, source, job("first", "reserve=a"))
	time.Sleep(term / 2)
	used := time.Now()
	publish(t, source, job("second", "reserve=a"))
	eventually(t, "another key gets the worker", func() bool { return rival.Publish(job("rival", "reserve=b")) == 0 })
	if unused := time.Since(used); unused < term {
		t.Errorf("the reservation ended %v after its last message", unused)
	}
	expectEachOnce(t, takeNames(w, 3), []message{job("first"), job("second"), job("rival")})
}

func TestReplicatedReserveWithoutAQuorumHoldsUpNoAlarmAndIsRefused(t *testing.T) {
	t.Parallel()
	c := startReplicated(t, 3, longReservations)
	held, pub := c[0].subscriber(crewFilter, 1), c[0].subscriber("alarm", 0)
	publish(t, pub, job("a1", "reserve=a"))
	expectOrder(t, held, "a1")
	free := c[0].subscriber(crewFilter, 1)
	c[1].kill()
	c[2].kill()
	sendJob(pub, job("b1", "reserve=b"))
	sendJob(pub, atQoS(0, on("alarm", "alarm", "high")))
	if first := pub.Next(); first.FixedHeader.Type != packets.Publish {
		t.Fatalf("the alarm came after a %s", packets.PacketNames[first.FixedHeader.Type])
	}
	expectSame(t, "the code of the reservation", pub.Expect(packets.Puback).ReasonCode, 0x97)
	expectCodeFor(t, pub, atQoS(2, job("a2", "release=a")), 0x97)
	expectOnly(t, free, "")
	expectOnly(t, held, "")
}
