package session

import "apdugate/scenario"

// profile holds all that differs between DER scenarios, JWT scenarios and a technician's commands.
type profile struct {
	// byID is set where a call finds its session by the id, and not by its owner and card.
	// Such a session is opened by StartCardSession and not by an empty scenario.
	byID bool

	wrongSession     scenario.Code
	wrongCounter     scenario.Code
	wrongCounterEnds bool

	timedOut        EventKind
	tellsLateCaller bool
}

var (
	derProfile = &profile{
		wrongSession: scenario.CodeInvalidContent, wrongCounter: scenario.CodeInvalidContent,
		timedOut: ScenarioTimedOut, tellsLateCaller: true,
	}
	jwtProfile = &profile{
		byID:         true,
		wrongSession: scenario.CodeUnknownSession, wrongCounter: scenario.CodeJWTWrongCounter, wrongCounterEnds: true,
		timedOut: SessionTimedOut,
	}
	localProfile = &profile{byID: true, wrongSession: scenario.CodeUnknownSession, timedOut: LocalTimedOut}
)

func (call *Call) profile() *profile {
	switch call.Op {
	case RunDER:
		return derProfile
	case StartLocal, RunLocal, ResetLocal, Release:
		return localProfile
	default:
		return jwtProfile
	}
}

// opens reports whether the call asks for a new session.
func (call *Call) opens() bool {
	return call.Op == Start || call.Op == StartLocal || call.Op == RunDER && call.Scenario.Counter == 0
}

// goesByID reports whether the call names a session and no card.
func (call *Call) goesByID() bool { return call.profile().byID && !call.opens() && call.Op != Release }

func (p *profile) noSuchSession() error {
	return scenario.Errorf(p.wrongSession, "the session id is unknown: the session has ended, or never was this caller's")
}
