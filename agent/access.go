package agent

import (
	"slices"

	"apdugate/agent/api"
	"apdugate/agent/config"
	"apdugate/agent/internal/reach"
	"apdugate/agent/internal/session"
	"apdugate/scenario"
)

// accessRules is TUC_KON_000. The broker vouches for the client's name, and
// these rules say what that name may do.
type accessRules []config.Access

// One text for all three, so that a stranger cannot find out which names exist.
var errNotAdmitted = scenario.Errorf(scenario.CodeNotAdmitted, "this client, mandant or workplace is not admitted on this gateway")

func (rules accessRules) knows(client string) bool {
	return slices.ContainsFunc(rules, func(rule config.Access) bool { return rule.Client == client })
}

// admit checks a context, and completes it where only one choice is left.
func (rules accessRules) admit(client string, given api.Context) (session.Caller, error) {
	var choices []session.Caller
	for _, rule := range rules {
		if rule.Client != client || given.Mandant != "" && given.Mandant != rule.Mandant {
			continue
		}
		for _, workplace := range rule.Workplaces {
			caller := session.Caller{Owner: session.Owner{Mandant: rule.Mandant, Client: client, User: given.User}, Workplace: workplace}
			if (given.Workplace == "" || given.Workplace == workplace) && !slices.Contains(choices, caller) {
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
	return session.Caller{}, scenario.Errorf(scenario.CodeNotAdmitted, "the context must give mandantId and workplaceId, since this client has several")
}

// admitClient is for calls that continue a session by its id and so need no context.
func (rules accessRules) admitClient(client string, given api.Context) (session.Caller, error) {
	if given.Mandant != "" || given.Workplace != "" {
		return rules.admit(client, given)
	}
	if !rules.knows(client) {
		return session.Caller{}, errNotAdmitted
	}
	return session.Caller{Owner: session.Owner{Client: client}}, nil
}

func (rules accessRules) reaches(caller session.Caller, reader string) error {
	err := errNotAdmitted
	for _, rule := range rules {
		if rule.Client != caller.Client || rule.Mandant != caller.Mandant || !slices.Contains(rule.Workplaces, caller.Workplace) {
			continue
		}
		if len(rule.Readers) == 0 || reach.MatchesAny(rule.Readers, reader) {
			return nil
		}
		err = scenario.Errorf(scenario.CodeOutOfReach, "the card's reader is out of this workplace's reach")
	}
	return err
}
