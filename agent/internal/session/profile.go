package session

import "apdugate/scenario"

// profile holds all that differs between DER scenarios, JWT scenarios and a technician's commands.
type profile struct {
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
		wrongSession: scenario.CodeUnknownSession, wrongCounter: scenario.CodeJWTWrongCounter, wrongCounterEnds: true,
		timedOut: SessionTimedOut,
	}
	localProfile = &profile{wrongSession: scenario.CodeUnknownSession, timedOut: LocalTimedOut}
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

// goesByID reports whether the call names a session and no card.
func (call *Call) goesByID() bool {
	return call.Op == RunJWT || call.Op == Stop || call.Op == RunLocal || call.Op == ResetLocal
}

func (p *profile) noSuchSession() error {
	return scenario.Errorf(p.wrongSession,
		"the session id is unknown: the session has ended, or never was this caller's")
}
