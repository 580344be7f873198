package service

import (
	"slices"
	"strings"

	"apdugate/agent/internal/session"
	"apdugate/scenario"
)

// findCard takes part of a reader's name, or nothing where there is one card.
func (c *connection) findCard(part string) (session.CardView, error) {
	var found []session.CardView
	var names []string
	for _, view := range c.Engine.Cards() {
		if view.Reader == part {
			return view, nil
		}
		if isNamedLike(view.Reader, part) {
			found = append(found, view)
			names = append(names, view.Reader)
		}
	}
	switch len(found) {
	case 0:
		return session.CardView{}, c.whyNoCard(part)
	case 1:
		return found[0], nil
	}
	return session.CardView{}, malformed("there are cards in %q; choose one with --reader", names)
}

// whyNoCard keeps a reader that does not answer from passing for an empty one.
func (c *connection) whyNoCard(part string) error {
	for _, name := range c.Readers.Names() {
		fault := c.Readers.FaultOf(name)
		if fault != "" && isNamedLike(name, part) {
			return scenario.Errorf(scenario.CodeNoCard, "%s: %s", name, fault)
		}
	}
	if part != "" {
		return scenario.Errorf(scenario.CodeNoCard, "no reader named like %.64q holds a card", part)
	}
	return scenario.Errorf(scenario.CodeNoCard, "no reader holds a card")
}

// findReader takes part of a name. Of several readers it takes the only one with a card.
func (c *connection) findReader(part string) (string, error) {
	names := c.Readers.Names()
	if slices.Contains(names, part) {
		return part, nil
	}
	names = slices.DeleteFunc(names, func(name string) bool { return !isNamedLike(name, part) })
	if len(names) == 1 {
		return names[0], nil
	}
	if card, err := c.findCard(part); err == nil {
		return card.Reader, nil
	}
	if len(names) > 1 {
		return "", malformed("there are the readers %q; choose one with --reader", names)
	}
	return "", scenario.Errorf(scenario.CodeNoCard, "there is no such reader")
}

func (c *connection) cardIn(reader string) (session.CardView, bool) {
	for _, view := range c.Engine.Cards() {
		if view.Reader == reader {
			return view, true
		}
	}
	return session.CardView{Reader: reader}, false
}

func isNamedLike(reader, part string) bool {
	return strings.Contains(strings.ToLower(reader), strings.ToLower(part))
}
