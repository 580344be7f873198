package session

// HasCard reports whether a reader has a card, even one that [Engine.Cards] leaves out until its type is known.
func (e *Engine) HasCard(reader string) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.cards[reader] != nil
}
