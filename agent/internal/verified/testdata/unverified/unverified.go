// Package unverified tries to run commands that nobody has verified. Each marked line must fail to compile.
package unverified

import (
	"context"

	"apdugate/agent/internal/session"
	"apdugate/agent/internal/verified"
	"apdugate/scenario"
)

func try(raw scenario.Scenario, signed *verified.Signed) {
	_ = session.Call{Unsigned: raw}                                                                // refused
	_ = session.Call{Verify: func(context.Context) (scenario.Scenario, error) { return raw, nil }} // refused
	_ = verified.Scenario{raw}                                                                     // refused
	_ = verified.Scenario(raw)                                                                     // refused
	_ = signed.Claims.Elements                                                                     // refused
	_ = signed.envelope                                                                            // refused
	_ = session.Call{Unsigned: verified.ByTechnician(raw)}
}
