package machine

import (
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/store"
)

// Batch is one entry of the log: the commands that one node has gathered. All that would
// differ between nodes, such as the time and the limits, travels in it.
type Batch struct {
	Node string
	Run  uint64 // differs each time that the node starts
	// Number counts the run's batches from 1. Only the next one is applied, so a retry is harmless.
	Number uint64
	Time   time.Time
	// NewestState is the latest time of a state message that the node knows of, in Unix nanoseconds. Another clock may have given it.
	NewestState int64
	Limits      Limits
	Commands    []Command
}

// arrival returns the time of a will that the batch publishes. Under a state rule it is newer than all that went before.
func (b *Batch) arrival(will *message.Message) time.Time {
	if will.State && b.Time.UnixNano() <= b.NewestState {
		return time.Unix(0, b.NewestState+1)
	}
	return b.Time
}

// Limits bound the queued messages, in the bytes of store.EntrySize.
type Limits struct{ Total, Session int64 }

// Command is one change. Most name a connection by its epoch, and are ignored
// once its session has another connection, or none.
type Command interface {
	code(*coder)
	apply(*Machine)
}

// Up says that the batch's node serves clients again after a Down.
type Up struct{}

// Down ends the connections of a node that is out of reach, frees their reservations, and publishes their wills.
type Down struct {
	Node   string
	Run    uint64
	Forget bool // the node has been removed from the cluster
}

// Connect gives a session to a connection on the batch's node.
type Connect struct {
	Epoch uint64
	// Seen is the epoch of the session that the node has judged the CONNECT against, or 0 if
	// there was none. Beside any other session the command is stale, so a late one destroys nothing.
	Seen       uint64
	CleanStart bool
	Header     store.Header
	Tier       string // of the node
}

// Check changes nothing. It is stale if it names a connection that has lost its session.
type Check struct{ Epoch uint64 }

// Leave ends a connection.
type Leave struct {
	Epoch    uint64
	Expiry   uint32
	WithWill bool
	KeepsKey bool // the cluster has ended it, so its reservation waits for the client or for a Forfeit
}

// Expire does what is due for an offline session: its will, or its end.
type Expire struct{ Epoch uint64 }

// Delete ends an offline session.
type Delete struct{ Epoch uint64 }

// Subscribe adds or replaces a subscription.
type Subscribe struct {
	Epoch        uint64
	Subscription store.Subscription
}

// Unsubscribe removes one.
type Unsubscribe struct {
	Epoch  uint64
	Filter string
}

// Publish queues a QoS 1 or 2 message for the sessions that subscribe to it.
type Publish struct {
	Epoch    uint64 // of the publisher, if its session is persistent
	PacketID uint16 // if that session is to keep it until a Release
	Message  *message.Message
	Express  uint64 // the number of the copy that has gone ahead of the log, or 0
	Awaited  bool   // its publisher has waited for room
	// Answerable tells that the publisher learns of a refusal, and then sends no PUBREL.
	Answerable bool
	Denied     []string // the subscribers that may not read it, sorted
	Jobs       []Job
	OnlyJobs   bool // all other subscriptions have had it
}

// Release ends an inbound QoS 2 exchange.
type Release struct {
	Epoch    uint64
	PacketID uint16
}

// Add queues a delivery that the session's own node has made, such as a retained message.
type Add struct {
	Epoch    uint64
	Order    uint64
	Delivery message.Delivery
}

// Progress tells what has become of a session's deliveries.
type Progress struct {
	Epoch   uint64
	Sent    []Sent
	Removed []Removed // after those
}

// Sent is a delivery that has a packet identifier.
type Sent struct {
	Order uint64
	Flight
}

// Removed is a delivery that has left its queue. It must have been there.
type Removed struct {
	Order uint64
	Level int
	Size  int64
}
