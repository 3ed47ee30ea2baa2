package retained

import "time"

// OnExpiry has a function told of each message that is cleared away because it has expired.
// It is called with the store locked, which OnExpiry and Sweep lock themselves.
func (s *Store) OnExpiry(expired func(topic string)) {
	s.Lock()
	defer s.Unlock()
	s.expired = expired
}

// Sweep clears away the messages that have expired. Without it they go when they are met.
func (s *Store) Sweep(now time.Time) {
	w := s.beginWalk()
	defer w.end()
	for len(s.expiring) > 0 && s.expiring[0].message.Expired(now) {
		s.remove(s.expiring[0].message)
		w.step()
	}
}
