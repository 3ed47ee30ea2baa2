package auth

import (
	"context"
	"sync"
	"time"
)

const (
	// keysLast is how long fetched keys are used without asking again.
	keysLast = 5 * time.Minute
	// fetchPause is the least time between fetches, however many tokens name an unknown key.
	fetchPause = time.Second
)

// KeySet is the keys that an issuer publishes at a URL. It fetches them as logins need them.
type KeySet struct {
	Endpoint

	mu      sync.Mutex
	keys    Keys
	tried   time.Time     // when the last fetch ended
	failing bool          // that one failed
	done    chan struct{} // closed when the fetch that is due ends; nil if none is
}

// Inherit keeps an earlier set's keys, for the case that the first fetch fails. It precedes any use.
func (s *KeySet) Inherit(earlier *KeySet) {
	if s == nil || earlier == nil || s.URL != earlier.URL {
		return
	}
	earlier.mu.Lock()
	defer earlier.mu.Unlock()
	s.keys = earlier.keys
}

// current returns the keys, after a fetch if they are old. While fetches fail, the last keys serve without a wait.
func (s *KeySet) current(ctx context.Context) Keys {
	s.mu.Lock()
	keys := s.keys
	usable := len(keys) > 0 && (s.failing || time.Since(s.tried) < keysLast)
	if usable && s.failing {
		s.fetchSoon()
	}
	s.mu.Unlock()
	if !usable {
		keys, _ = s.refresh(ctx)
	}
	return keys
}

// refresh waits for the next fetch. It returns the last keys that there are, and tells whether they are from that one.
func (s *KeySet) refresh(ctx context.Context) (keys Keys, fetched bool) {
	s.mu.Lock()
	done := s.fetchSoon()
	s.mu.Unlock()
	select {
	case <-done:
		fetched = true
	case <-ctx.Done():
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.keys, fetched && !s.failing
}

// fetchSoon makes sure that a fetch is due. The caller holds mu.
func (s *KeySet) fetchSoon() (done <-chan struct{}) {
	if s.done == nil {
		s.done = make(chan struct{})
		time.AfterFunc(time.Until(s.tried.Add(fetchPause)), s.fetch)
	}
	return s.done
}

func (s *KeySet) fetch() {
	ctx, cancel := context.WithTimeout(context.Background(), s.Timeout)
	defer cancel()
	var keys Keys
	_, text, err := s.call(ctx, nil, largestKeys)
	if err == nil {
		keys, err = parseKeySet(text)
	}
	if err != nil {
		s.Failed(err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.tried, s.failing = time.Now(), err != nil; err == nil {
		s.keys = keys
	}
	close(s.done)
	s.done = nil
}
