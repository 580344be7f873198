//go:build e2e

package e2e

import (
	"fmt"
	"path"
	"slices"
	"strings"
	"testing"
	"time"

	"apdugate/agent/api"
	"apdugate/agent/client"
	"apdugate/agent/control"
	"apdugate/drivers/seacl"
)

const nobodyMayAct = "[control]\nact_groups = ['nogroup']\n"

// technicianSeat is an account with the right to act, and what the fleet sees of it.
type technicianSeat struct {
	*installation
	producer *client.Client
	events   *process
}

func takeTechnicianSeat(t *testing.T, sections string) *technicianSeat {
	in := installForNobody(t, nobodyMayAct+sections)
	return &technicianSeat{in, in.dial(), in.subscribe("practice", "apdugate/gw-01/event/#")}
}

// wantEvents compares the events about a technician since the last look, each as its topic's last word and its user.
func (s *technicianSeat) wantEvents(t *testing.T, want ...string) {
	t.Helper()
	// Events keep their order, so one that we cause marks the end.
	eventually(t, "a free card", func() bool {
		_, err := s.producer.Open(t.Context(), gw01, s.signer(), client.SessionOptions{TimeSpan: time.Millisecond})
		return err == nil
	})
	var got []string
	for event := (api.Event{}); event.Topic != api.ScenarioTimeout || !*event.Parameters.Value; {
		event = nextMessage[api.Event](s.events)
		if event.Parameters.User != "" {
			got = append(got, path.Base(string(event.Topic))+" "+event.Parameters.User)
		}
	}
	if !slices.Equal(got, want) {
		t.Errorf("the fleet was told %q, want %q", got, want)
	}
}

func (s *technicianSeat) wantLogged(op control.Op) {
	s.t.Helper()
	s.gateway.await(`msg="local action"`, "user=nobody ", "op="+string(op))
}

func typing(label string) string { return fmt.Sprintf("echo %X | ", []byte(labelled(label))) }

// startTool runs a test tool that sends one command, and returns the command that lends it the reader.
func (s *technicianSeat) startTool(t *testing.T, label string) string {
	s.write("tool.txt", fmt.Sprintf("%X", []byte(labelled(label))))
	launch(t, s.dir, "apdugatectl", "lab", "tool.txt").await("62111")
	return apdugateAsNobody + "lab connect 127.0.0.1:62111"
}

func toolCommand(label string) control.Request {
	return control.Request{Op: control.Lab, Lab: seacl.Transmit, Command: labelled(label), Duration: patience}
}

func TestTechnicianCannotActUnseen(t *testing.T) {
	s := takeTechnicianSeat(t, maintenanceOn)
	const started, ended, released = "STARTED nobody", "ENDED nobody", "RELEASED nobody"

	t.Run("apdu", func(t *testing.T) {
		run(t, "/", typing("raw")+apdugateAsNobody+"apdu")
		wantRun(t, s.card, "raw")
		s.wantLogged(control.OpenCard)
		s.wantLogged(control.Transmit)
		s.wantEvents(t, started, ended)
	})
	t.Run("lab", func(t *testing.T) {
		run(t, "/", s.startTool(t, "tool"))
		wantRun(t, s.card, "tool")
		s.wantLogged(control.Lend)
		s.gateway.await("a loan has ended", "user=nobody ", "requests=1")
		s.wantEvents(t, started, ended)
	})
	t.Run("unlock", func(t *testing.T) {
		forEachProfile(t, func(t *testing.T, p sessionProfile) {
			session := p.open(t, s.producer, gw01, s.signer())
			run(t, "/", apdugateAsNobody+"unlock")
			_, err := session.Run(t.Context(), labelledAll("too late"))
			wantCode(t, "the owner", err, p.wrongSession)
			wantRun(t, s.card)
			s.wantLogged(control.Unlock)
			s.wantEvents(t, released)
		})
	})
	t.Run("unlock of a colleague's loan", func(t *testing.T) {
		colleague := must(control.Dial(t.Context(), publicSocket))
		defer colleague.Close()
		t.Setenv("SUDO_USER", "")
		must(colleague.Do(t.Context(), control.Request{Op: control.Lend}))
		run(t, "/", apdugateAsNobody+"unlock")
		s.wantLogged(control.Unlock)
		s.wantEvents(t, "STARTED root", released, "ENDED root")
	})
	t.Run("selftest sends only its own command", func(t *testing.T) {
		technician := startPuppet(t, onControlSocket)
		s.card.Take()
		technician.request(control.Request{Op: control.RunSelfTest, Command: labelled("smuggled")})
		technician.request(control.Request{Op: control.Transmit, Command: labelled("after it")})
		technician.request(toolCommand("after it"))
		wantCommands(t, s.card, "00A4040C")
		s.wantLogged(control.RunSelfTest)
		s.wantEvents(t)
	})
	t.Run("nothing else ends a session", s.tryBesideASession)
	t.Run("no command follows the last end", func(t *testing.T) {
		technician := startPuppet(t, onControlSocket)
		for _, op := range []control.Op{control.Lend, control.OpenCard, control.RunSelfTest} {
			technician.request(control.Request{Op: op})
		}
		technician.request(toolCommand("after the end"))
		technician.request(control.Request{Op: control.Transmit, Command: labelled("after the end")})
		wantRun(t, s.card)
		technician.quit()
		s.wantEvents(t, started, ended, started, ended)
	})
}

// tryBesideASession sends all that is not an unlock while a producer has the card.
func (s *technicianSeat) tryBesideASession(t *testing.T) {
	session, technician := s.open(s.producer, gw01), startPuppet(t, onControlSocket)
	must(session.Run(t.Context(), labelledAll("first")))
	for _, op := range []control.Op{control.RunSelfTest, control.OpenCard, control.Lend, control.Hold} {
		if response := technician.request(control.Request{Op: op}); response.Code == 0 {
			t.Errorf("%s was done", op)
		}
		technician.request(control.Request{Op: control.Transmit, Command: labelled("intruding")})
		technician.request(toolCommand("intruding"))
		technician.request(control.Request{Op: control.Lab, Lab: seacl.ColdReset, Duration: patience})
	}
	technician.request(control.Request{Op: control.Reload})
	must(session.Finish(t.Context(), labelledAll("second")))
	wantRun(t, s.card, "first", "second")
	s.wantEvents(t)
}

// TestTechnicianCannotActUnseen, where the same commands work, is the control.
func TestTechnicianCannotBypassSignaturesWithMaintenanceOff(t *testing.T) {
	s := takeTechnicianSeat(t, "")
	refused := func(command string) {
		t.Helper()
		if output, err := try(t, "/", command); err == nil || !strings.Contains(output, "[maintenance]") {
			t.Errorf("%s said: %s", command, output)
		}
	}
	refused(typing("raw") + apdugateAsNobody + "apdu")
	refused(s.startTool(t, "tool"))
	wantUntouched(t, s.card)

	session := s.open(s.producer, gw01)
	refused(apdugateAsNobody + "unlock")
	must(session.Finish(t.Context(), labelledAll("undisturbed")))
	wantRun(t, s.card, "undisturbed")
	t.Run("nothing else ends a session", s.tryBesideASession)

	for _, take := range []control.Op{control.OpenCard, control.Lend} {
		t.Run("switched off after "+string(take), func(t *testing.T) {
			s.reconfigure(editsForNobody(nobodyMayAct + maintenanceOn)...)
			technician := startPuppet(t, onControlSocket)
			technician.request(control.Request{Op: take})
			technician.request(control.Request{Op: control.Transmit, Command: labelled("while on")})
			s.reconfigure(editsForNobody(nobodyMayAct)...)
			response := technician.request(control.Request{Op: control.Transmit, Command: labelled("while off")})
			if response.Code != control.CodeMaintenanceOff {
				t.Errorf("got %+v", response)
			}
			wantRun(t, s.card, "while on")
			s.wantEvents(t, "STARTED nobody", "ENDED nobody")
		})
	}
	t.Run("switched off while the holder of a loan watches", func(t *testing.T) {
		s.reconfigure(editsForNobody(nobodyMayAct + maintenanceOn)...)
		technician := startPuppet(t, onControlSocket)
		technician.request(control.Request{Op: control.Lend})
		technician.request(control.Request{Op: control.Watch})
		go func() { // one who does not read would be dropped for that
			for technician.answers.Scan() {
				continue
			}
		}()
		s.reconfigure(editsForNobody(nobodyMayAct)...)
		s.wantEvents(t, "STARTED nobody", "ENDED nobody")
	})
}
