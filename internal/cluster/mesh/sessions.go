package mesh

import (
	"sync/atomic"
	"time"

	"github.com/priomq/priomq/internal/auth"
	"github.com/priomq/priomq/internal/mqtt/message"
	"github.com/priomq/priomq/internal/router"
)

// Sessions decides on which node each client's session is, by calls that the mesh carries.
type Sessions interface {
	// Holdings returns the sessions of this node, which a new link tells the other.
	Holdings() []Holding
	// BringsBetter tells whether a subscription gets, from its session's old node, a copy of a message at a higher QoS.
	BringsBetter(sub *router.Subscription, m *message.Message) bool
	// Open is given each link as it opens.
	Open(*Link) SessionLink
}

// SessionLink is that layer's end of one link.
type SessionLink interface {
	// Contest is told of a session that the other node has.
	Contest(theirs Holding) (left <-chan struct{})
	Answer(Call) Result
	// Arriving is shown each message before it is routed.
	Arriving(message.Delivery)
	// Close is the last call.
	Close()
}

// Holding says that a node has a session. Of two with one id, the later stamp wins.
type Holding struct {
	ID, User string
	Grant    auth.Grant
	Stamp    int64 // of its last connection; negative if a restart has lost that, or it has left
	Cleaned  int64 // the stamp of the clean start that began it, or 0; nothing earlier is wanted
	Refusal  bool  // it answers a session whose user had no right to take the id, which must give way
	// CleanedEarlier stands for Cleaned if that was before the node started. The last release must not see it:
	// it loses its stamps in a restart, and would then give up a later session to any clean start.
	CleanedEarlier int64
	// KnowsGrants is false from a release that would drop a session's grant.
	KnowsGrants bool
}

// Clock stamps connections. It never falls behind a stamp that it has seen, so a
// later connection wins even on a node whose time is slow.
type Clock struct{ last atomic.Int64 }

// Observe notes another node's stamp.
func (c *Clock) Observe(stamp int64) {
	for last := c.last.Load(); stamp > last && !c.last.CompareAndSwap(last, stamp); last = c.last.Load() {
	}
}

// Next returns a new stamp.
func (c *Clock) Next() int64 {
	c.Observe(time.Now().UnixNano())
	return c.last.Add(1)
}
