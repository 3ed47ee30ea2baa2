package retained

import "sync"

// topicLocks has a lock for each topic that is being published to. Stripes would not do: an
// alarm's topic that shared one with a bulk topic would always wait for its fan-out.
type topicLocks struct {
	mu    sync.Mutex
	inUse map[string]*topicLock
}

type topicLock struct {
	sync.Mutex
	users int // that hold it or wait for it; guarded by topicLocks.mu
}

// LockTopic waits until nobody else publishes to a topic. The store must not be locked.
func (s *Store) LockTopic(name string) (unlock func()) {
	t := &s.topics
	t.mu.Lock()
	lock := t.inUse[name]
	if lock == nil {
		lock = new(topicLock)
		t.inUse[name] = lock
	}
	lock.users++
	t.mu.Unlock()

	lock.Lock()
	return func() {
		lock.Unlock()
		t.mu.Lock()
		defer t.mu.Unlock()
		if lock.users--; lock.users == 0 {
			delete(t.inUse, name)
		}
	}
}
