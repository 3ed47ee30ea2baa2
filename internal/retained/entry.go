package retained

import (
	"time"

	"github.com/priomq/priomq/internal/mqtt/message"
)

// entry is a topic's place in the store. A walk keeps it while the store is unlocked.
type entry struct {
	message *message.Message // nil once the topic is deleted
	place   int              // in its timeline, if it has one
}

func (e *entry) live(now time.Time) bool {
	return e.message != nil && len(e.message.Payload) > 0 && !e.message.Expired(now)
}

// due is when a message expires, or when a tombstone's topic was last published to.
func (e *entry) due() time.Time {
	m := e.message
	if len(m.Payload) == 0 {
		return m.Received
	}
	return m.Received.Add(time.Duration(max(m.Expiry, 1)) * time.Second)
}

// timeline is a heap.Interface with the entry that is due first on top, so that making room needs no search.
type timeline []*entry

func (t *timeline) Len() int { return len(*t) }

func (t *timeline) Less(i, j int) bool { return (*t)[i].due().Before((*t)[j].due()) }

func (t *timeline) Swap(i, j int) {
	all := *t
	all[i], all[j] = all[j], all[i]
	all[i].place, all[j].place = i, j
}

func (t *timeline) Push(x any) {
	e := x.(*entry)
	e.place, *t = len(*t), append(*t, e)
}

func (t *timeline) Pop() any {
	all, last := *t, len(*t)-1
	e := all[last]
	all[last], *t = nil, all[:last]
	return e
}
