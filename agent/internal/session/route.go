package session

import (
	"cmp"
	"context"
	"slices"

	"apdugate/scenario"
)

// route finds the queue in which a call waits. It needs the mutex, like all in this file.
func (e *Engine) route(call *Call) (*queue, error) {
	if err := context.Cause(e.accepting); err != nil {
		return nil, err
	}
	if call.goesByID() {
		return e.queueOfSession(call), nil
	}
	find := e.defaultCard
	if call.Handle != "" {
		find = e.cardByHandle
	}
	c, err := find(call)
	if err != nil {
		return nil, err
	}
	return c.queue, nil
}

// sortedCards returns the cards that have appeared, in the order of their readers.
func (e *Engine) sortedCards() []*card {
	var cards []*card
	for _, c := range e.cards {
		if c.visible {
			cards = append(cards, c)
		}
	}
	slices.SortFunc(cards, func(a, b *card) int { return cmp.Compare(a.view.Reader, b.view.Reader) })
	return cards
}

func (e *Engine) queueOfSession(call *Call) *queue {
	isNamed := func(l *lock) bool { return l != nil && l.isNamed(call, call.SessionID) }
	for _, c := range e.cards {
		if isNamed(c.lock) || isNamed(c.released) {
			return c.queue
		}
	}
	return e.sessionless
}

func (e *Engine) checkReach(call *Call, c *card) error {
	if call.profile() == localProfile {
		return nil
	}
	return e.config.Reaches(call.Caller, c.view.Reader)
}

func (e *Engine) cardByHandle(call *Call) (*card, error) {
	for _, c := range e.cards {
		if c.visible && c.view.Handle == call.Handle {
			return c, e.checkReach(call, c)
		}
	}
	return nil, scenario.Errorf(scenario.CodeUnknownHandle,
		"the card handle is unknown; a handle ends when its card is removed")
}

// defaultCard returns the one card within reach that can be used. Where there is
// none, it returns the likeliest, which then tells the caller what is wrong with it.
func (e *Engine) defaultCard(call *Call) (*card, error) {
	reached := slices.DeleteFunc(e.sortedCards(), func(c *card) bool { return e.checkReach(call, c) != nil })
	if len(reached) == 0 {
		return nil, e.noCard(call)
	}
	usable := slices.DeleteFunc(slices.Clone(reached), func(c *card) bool { return !e.isUsable(c) })
	switch len(usable) {
	case 0:
		return reached[max(slices.IndexFunc(reached, e.mayBecomeUsable), 0)], nil
	case 1:
		return usable[0], nil
	}
	return nil, scenario.Errorf(scenario.CodeMalformed,
		"%d cards are within reach; name one in cardHandle (GetCards lists them)", len(usable))
}

func (e *Engine) noCard(call *Call) error {
	for reader := range e.faultyReaders {
		if e.config.Reaches(call.Caller, reader) == nil {
			return scenario.Errorf(scenario.CodeNoCard, "no card can be seen, and a reader within reach is stuck")
		}
	}
	return scenario.Errorf(scenario.CodeNoCard, "no card is inserted in a reader within reach")
}

func (e *Engine) isUsable(c *card) bool {
	return c.view.Fault == "" && !e.faultyReaders[c.view.Reader] && e.admits(c.view.Type)
}

func (e *Engine) mayBecomeUsable(c *card) bool {
	return e.admits(c.view.Type) || c.view.Type == Unknown && c.view.Fault != ""
}
