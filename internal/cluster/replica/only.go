package replica

import (
	"time"

	"github.com/priomq/priomq/control"
	"github.com/priomq/priomq/internal/group"
	"github.com/priomq/priomq/internal/mqtt/message"
)

// A client's numbers are known only on its own node. So the log queues a message with "only" for
// nobody: it offers it to that node, which adds it to the session as it does a retained message.

// offer queues a delivery if the session's numbers meet its conditions.
func (j *journal) offer(d message.Delivery, wakes *control.Wakes) {
	j.opening.Lock()
	defer j.opening.Unlock()
	if j.outbox != nil && j.meets(group.OnlyOf(d.Message)) {
		j.outbox.Push(d, time.Now(), wakes)
	}
}

// JudgeBy implements router.Keeper.
func (j *journal) JudgeBy(meets func(*group.Only) bool) { j.meets = meets }
