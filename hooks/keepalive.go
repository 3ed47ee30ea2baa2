package hooks

import (
	"fmt"

	"github.com/priomq/priomq/internal/mqtt/wire"
)

// limitKeepAlive returns the keep-alive in force for a client that asks for so many seconds, where 0 is none.
func (c *conn) limitKeepAlive(asked uint16) uint16 {
	longest := c.engine.options.MaxKeepAlive
	if longest == 0 || asked != 0 && asked <= longest {
		return asked
	}
	c.serverKeepAlive = longest
	return longest
}

// keepAliveFault refuses a client that cannot be told of a shorter keep-alive, and would be cut off again and again.
func (c *conn) keepAliveFault() *wire.Fault {
	if c.serverKeepAlive == 0 || c.peer.Version == wire.V5 {
		return nil
	}
	reason := fmt.Sprintf("an MQTT 3 client needs a keep-alive of 1 to %d seconds; see limits.max_keep_alive", c.serverKeepAlive)
	return &wire.Fault{Code: wire.BadClientID, Reason: reason}
}
