//go:build e2e

package e2e

import (
	"slices"
	"strings"
	"testing"
	"time"

	"apdugate/agent/client"
	"apdugate/agent/control"
	"apdugate/drivers/seacl"
	"apdugate/scenario"
)

const maintenanceOn = "[maintenance]\nenabled = true\n"

func TestLocalUserCannotUseACardInASession(t *testing.T) {
	const success, sharingViolation = "0", "8010000B"
	in := installForNobody(t, "")
	producer, user := in.dial(), startPuppet(t, onPCSCD)
	want := func(order, code string) {
		t.Helper()
		if got := user.ask(order); got != code {
			t.Errorf("%s: pcscd answered %q, want %s", order, got, code)
		}
	}
	const exclusive, shared, direct = "connect 1", "connect 2", "connect 3"
	for _, connect := range []string{exclusive, shared, direct} {
		// A connection from before cannot be carried into a session: there is none until it has gone.
		want(connect, success)
		askGateway(t, producer, connect, jwtProfile.opener(nil), scenario.CodeLocked)
		want("disconnect", success)
	}

	session := in.open(producer, gw01)
	must(session.Run(t.Context(), labelledAll("first")))
	for _, connect := range []string{exclusive, shared, direct} {
		want(connect, sharingViolation)
		user.ask("send intruding")
	}
	must(session.Finish(t.Context(), labelledAll("second")))

	want(shared, success)
	want("send control: between sessions", success)
	wantRun(t, in.card, "first", "second", cardReset, "control: between sessions")
}

func TestLocalUserCannotActWithoutTheRight(t *testing.T) {
	in := installForNobody(t, maintenanceOn)
	looks := []control.Request{{Op: control.GetStatus}, {Op: control.GetSigner}}
	acts := []control.Request{
		{Op: control.Unlock},
		{Op: control.RunSelfTest},
		{Op: control.OpenCard},
		{Op: control.Transmit, Command: labelled("raw")},
		{Op: control.Lend, Reader: "00 01"},
		{Op: control.Lab, Lab: seacl.Diagnose, Duration: time.Minute},
		{Op: control.Hold},
		{Op: control.Identify},
		{Op: control.Reload},
	}
	session, user := in.open(in.dial(), gw01), startPuppet(t, onControlSocket)
	in.card.Take()
	refuse := func(requests ...control.Request) {
		t.Helper()
		for _, request := range requests {
			if response := user.request(request); response.Code != scenario.CodeNotAdmitted {
				t.Errorf("%s: got %+v", request.Op, response)
			}
		}
		wantUntouched(t, in.card)
	}
	admit := func(requests ...control.Request) {
		t.Helper()
		for _, request := range requests {
			if response := user.request(request); response.Code == scenario.CodeNotAdmitted {
				t.Errorf("control: %s: got %+v", request.Op, response)
			}
		}
	}
	grant := func(right string) {
		in.reconfigure(editsForNobody(maintenanceOn + "[control]\n" + right + " = ['nogroup']\n")...)
	}

	refuse(slices.Concat(looks, acts, []control.Request{{Op: control.Watch}})...)
	in.gateway.await("refused a local user", "user=nobody ", "op=unlock")
	output, err := try(t, "/", apdugateAsNobody+"unlock")
	if err == nil || !strings.Contains(output, "nobody may not act") {
		t.Errorf("the program said: %s", output)
	}

	grant("read_groups")
	admit(looks...)
	refuse(acts...)
	must(session.Run(t.Context(), labelledAll("undisturbed")))
	wantRun(t, in.card, "undisturbed")

	grant("act_groups")
	admit(acts...)
	wantRun(t, in.card, "raw")

	// The right is asked for at each request, and not once for a connection.
	grant("read_groups")
	refuse(acts...)
}

// pcscd keeps a connection waiting for as long as another program's transaction lasts.
func TestAnotherProgramsTransactionOnlyLocksTheCard(t *testing.T) {
	in := installForNobody(t, "")
	producer, user := in.dial(), startPuppet(t, onPCSCD)
	if got := user.ask("connect 2") + user.ask("begin"); got != "00" {
		t.Fatalf("pcscd answered %s", got)
	}
	askGateway(t, producer, "during the transaction", jwtProfile.opener(nil), scenario.CodeLocked)
	user.ask("disconnect")
	eventually(t, "the card", func() bool {
		_, err := producer.Start(t.Context(), gw01, nil, client.SessionOptions{})
		return err == nil
	})
	must(0, tryOneCommand(t, producer, in.signer(), "afterwards"))
	wantRun(t, in.card, "afterwards")
}
