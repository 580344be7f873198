package access_test

import (
	"testing"

	"apdugate/agent/api"
	"apdugate/agent/internal/access"
	"apdugate/scenario"
)

var rules = access.Rules{
	{Client: "practice", Mandant: "m1", Workplaces: []string{"w1"}},
	{Client: "clinic", Mandant: "m2", Workplaces: []string{"desk"}, Readers: []string{"front"}},
	{Client: "clinic", Mandant: "m2", Workplaces: []string{"lab"}, Readers: []string{"back"}},
}

func TestAContextIsCompletedOnlyWhereOneChoiceIsLeft(t *testing.T) {
	for _, test := range []struct {
		client    string
		given     api.Context
		workplace string
		front     scenario.Code
	}{
		{"practice", api.Context{}, "w1", 0},
		{"clinic", api.Context{Workplace: "desk"}, "desk", 0},
		{"clinic", api.Context{Workplace: "lab"}, "lab", 4015},
		{"clinic", api.Context{}, "", 4021},
		{"practice", api.Context{Mandant: "m2"}, "", 4021},
		{"practice", api.Context{Workplace: "desk"}, "", 4021},
		{"stranger", api.Context{Mandant: "m1", Workplace: "w1"}, "", 4021},
	} {
		caller, err := rules.Admit(test.client, test.given)
		front := scenario.CodeOf(rules.Reaches(caller, "front"))
		if caller.Workplace != test.workplace || (err == nil) != (test.workplace != "") || front != test.front {
			t.Errorf("%+v: got %+v, %v and %d", test, caller, err, front)
		}
	}
}

func TestContinuingASessionNeedsNoContextButAKnownClient(t *testing.T) {
	_, known := rules.AdmitClient("clinic", api.Context{})
	_, foreign := rules.AdmitClient("clinic", api.Context{Mandant: "m1"})
	_, stranger := rules.AdmitClient("stranger", api.Context{})
	if known != nil || scenario.CodeOf(foreign) != 4021 || scenario.CodeOf(stranger) != 4021 {
		t.Errorf("got %v; %v; %v", known, foreign, stranger)
	}
}
