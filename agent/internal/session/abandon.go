package session

// Abandon ends a session whose owner will never hear how its last scenario went, and then calls done.
// It does not block, and leaves any other session alone.
func (e *Engine) Abandon(sessionID string, done func()) {
	e.mu.Lock()
	holder := e.holderOf(sessionID)
	if holder != nil {
		e.workers.Go(func() {
			defer done()
			_ = holder.do(nil, func(*Call) error { // a card that has gone has no session
				if holder.holds(sessionID) {
					holder.endSession()
				}
				return nil
			})
		})
	}
	e.mu.Unlock()
	if holder == nil {
		done()
	}
}

// holderOf needs the mutex.
func (e *Engine) holderOf(sessionID string) *card {
	for _, c := range e.cards {
		if c.holds(sessionID) && e.accepting.Err() == nil {
			return c
		}
	}
	return nil
}

func (c *card) holds(sessionID string) bool { return c.lock != nil && c.lock.id.String() == sessionID }
