// Package access is TUC_KON_000: it says what a client's name may do. Others vouch for the name.
package access

import (
	"slices"

	"apdugate/agent/api"
	"apdugate/agent/config"
	"apdugate/agent/internal/reach"
	"apdugate/agent/internal/session"
	"apdugate/scenario"
)

// Rules are the [[access]] blocks.
type Rules []config.Access

var (
	// One text for all three, so that a stranger cannot find out which names exist.
	errNotAdmitted = scenario.Errorf(scenario.CodeNotAdmitted,
		"this client, mandant or workplace is not admitted on this gateway")
	errAmbiguous = scenario.Errorf(scenario.CodeNotAdmitted,
		"the context must give mandantId and workplaceId, since this client has several")
	errOutOfReach = scenario.Errorf(scenario.CodeOutOfReach, "the card's reader is out of this workplace's reach")
)

// Knows reports whether any rule is for the client.
func (rules Rules) Knows(client string) bool {
	return slices.ContainsFunc(rules, func(rule config.Access) bool { return rule.Client == client })
}

// MustSeal reports whether any rule refuses the client's plain requests.
func (rules Rules) MustSeal(client string) bool {
	return slices.ContainsFunc(rules, func(rule config.Access) bool { return rule.Client == client && rule.Sealed })
}

// Admit checks a context, and completes it where only one choice is left.
func (rules Rules) Admit(client string, given api.Context) (session.Caller, error) {
	var choices []session.Caller
	for _, rule := range rules {
		if rule.Client != client || !isEmptyOr(given.Mandant, rule.Mandant) {
			continue
		}
		owner := session.Owner{Mandant: rule.Mandant, Client: client, User: given.User}
		for _, workplace := range rule.Workplaces {
			caller := session.Caller{Owner: owner, Workplace: workplace}
			if isEmptyOr(given.Workplace, workplace) && !slices.Contains(choices, caller) {
				choices = append(choices, caller)
			}
		}
	}
	switch len(choices) {
	case 0:
		return session.Caller{}, errNotAdmitted
	case 1:
		return choices[0], nil
	}
	return session.Caller{}, errAmbiguous
}

func isEmptyOr(given, admitted string) bool { return given == "" || given == admitted }

// AdmitClient is for calls that continue a session by its id and so need no context.
func (rules Rules) AdmitClient(client string, given api.Context) (session.Caller, error) {
	if given.Mandant != "" || given.Workplace != "" {
		return rules.Admit(client, given)
	}
	if !rules.Knows(client) {
		return session.Caller{}, errNotAdmitted
	}
	return session.Caller{Owner: session.Owner{Client: client}}, nil
}

// Reaches returns nil if the caller may use the reader.
func (rules Rules) Reaches(caller session.Caller, reader string) error {
	err := errNotAdmitted
	for _, rule := range rules {
		if !isFor(rule, caller) {
			continue
		}
		if len(rule.Readers) == 0 || reach.MatchesAny(rule.Readers, reader) {
			return nil
		}
		err = errOutOfReach
	}
	return err
}

func isFor(rule config.Access, caller session.Caller) bool {
	return rule.Client == caller.Client &&
		rule.Mandant == caller.Mandant &&
		slices.Contains(rule.Workplaces, caller.Workplace)
}
