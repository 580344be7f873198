package main

import (
	"crypto/ecdsa"
	"crypto/rsa"
	"crypto/x509"
	"encoding/hex"
	"fmt"
	"time"
	"unicode/utf8"

	"github.com/google/uuid"

	"apdugate/agent/api"
	"apdugate/cmd/internal/cli"
	"apdugate/cmd/internal/transcript"
	"apdugate/scenario"
	"apdugate/scenario/apdu"
	"apdugate/scenario/certs"
	"apdugate/scenario/text"
)

// inspection is all that inspect found out.
type inspection struct {
	Kind      string                `json:"kind"`
	Outcome   string                `json:"outcome,omitempty"`
	Signer    *certificateView      `json:"signer,omitempty"`
	SessionID string                `json:"sessionId,omitempty"`
	Counter   *int                  `json:"sequenceCounter,omitempty"`
	TimeSpan  *int64                `json:"timeSpan,omitempty"`
	Elements  []elementView         `json:"elements,omitempty"`
	Responses []transcript.Response `json:"responses,omitempty"`
	Cards     []api.Card            `json:"cards,omitempty"`
	At        time.Time             `json:"verifiedAt,omitzero"`
	Checks    []checkView           `json:"checks"`
}

type certificateView struct {
	Subject   string     `json:"subject"`
	Issuer    string     `json:"issuer"`
	Serial    string     `json:"serial"`
	Key       string     `json:"key"`
	NotBefore time.Time  `json:"notBefore"`
	NotAfter  time.Time  `json:"notAfter"`
	Policies  []x509.OID `json:"policies,omitempty"`
	Roles     []x509.OID `json:"roles,omitempty"`
}

// elementView is an element as a line of a script.
type elementView struct {
	Line    string `json:"line"`
	Meaning string `json:"meaning,omitempty"`
}

type checkView struct {
	Name string `json:"name"`
	// Result is "ok", "failed" or "not checked".
	Result  string        `json:"result"`
	Code    scenario.Code `json:"code,omitempty"`
	Message string        `json:"message,omitempty"`
}

func viewCertificate(cert *x509.Certificate) *certificateView {
	if cert == nil {
		return nil
	}
	view := &certificateView{
		Subject: cert.Subject.String(), Issuer: cert.Issuer.String(), Serial: fmt.Sprintf("%X", cert.SerialNumber),
		Key: cert.PublicKeyAlgorithm.String(), NotBefore: cert.NotBefore, NotAfter: cert.NotAfter, Policies: cert.Policies, Roles: certs.Roles(cert),
	}
	switch key := cert.PublicKey.(type) {
	case *ecdsa.PublicKey:
		view.Key += " " + key.Params().Name
	case *rsa.PublicKey:
		view.Key += fmt.Sprint(" ", key.N.BitLen())
	}
	return view
}

func (r *inspection) add(name string, err error) {
	check := checkView{Name: name, Result: "ok"}
	if err != nil {
		check = checkView{name, "failed", scenario.CodeOf(err), scenario.MessageOf(err)}
	}
	r.Checks = append(r.Checks, check)
}

func (r *inspection) skip(name, why string) {
	r.Checks = append(r.Checks, checkView{Name: name, Result: "not checked", Message: why})
}

func (r *inspection) firstFailure() error {
	for _, check := range r.Checks {
		if check.Code != 0 {
			return fmt.Errorf("the %s check failed with %d", check.Name, int(check.Code))
		}
	}
	return nil
}

func (r *inspection) withScenario(s scenario.Scenario, err error) *inspection {
	if err == nil {
		r.SessionID, r.Counter, r.TimeSpan = describeSessionID(s.SessionID), &s.Counter, new(s.TimeSpan.Milliseconds())
	}
	return r.withElements(s.Elements, err)
}

func describeSessionID(id []byte) string {
	if binary, err := uuid.FromBytes(id); err == nil {
		return binary.String()
	}
	if utf8.Valid(id) && text.Printable(string(id)) == string(id) {
		return string(id)
	}
	return hex.EncodeToString(id)
}

func (r *inspection) withElements(list scenario.Scenario7816, err error) *inspection {
	for _, element := range list {
		view := elementView{Line: element.String()}
		switch element := element.(type) {
		case scenario.Command:
			view.Meaning = apdu.Describe(element)
		case scenario.Expect:
			for i, status := range element {
				if i > 0 {
					view.Meaning += ", "
				}
				view.Meaning += status.Meaning()
			}
		}
		r.Elements = append(r.Elements, view)
	}
	r.add("content", err)
	return r
}

func (r *inspection) withResults(results scenario.ResultList, err error) *inspection {
	for _, response := range results {
		r.Responses = append(r.Responses, transcript.OfResponse(response))
	}
	r.add("content", err)
	return r
}

func (r *inspection) print() {
	row := func(label, value string) {
		if value != "" && value != "[]" {
			cli.Printf("%-12s %s\n", label, value)
		}
	}
	row("kind", r.Kind)
	row("outcome", r.Outcome)
	if s := r.Signer; s != nil {
		row("signer", s.Subject)
		row("  issuer", s.Issuer)
		row("  serial", s.Serial)
		row("  key", s.Key)
		row("  valid", s.NotBefore.Format(time.RFC3339)+" to "+s.NotAfter.Format(time.RFC3339))
		row("  policies", fmt.Sprint(s.Policies))
		row("  roles", fmt.Sprint(s.Roles))
	}
	for _, card := range r.Cards {
		row("card", fmt.Sprintf("%s %s in %s", card.Handle, card.Type, card.Reader))
	}
	row("session", r.SessionID)
	if r.Counter != nil {
		row("counter", fmt.Sprint(*r.Counter))
		span := fmt.Sprint(*r.TimeSpan, " ms")
		if *r.TimeSpan == 0 {
			span += ", which ends the session"
		}
		row("time span", span)
	}
	if !r.At.IsZero() {
		row("verified at", r.At.Format(time.RFC3339))
	}
	for _, check := range r.Checks {
		switch {
		case check.Code != 0:
			row(check.Name, fmt.Sprintf("FAILED %d: %s", check.Code, check.Message))
		case check.Message != "":
			row(check.Name, check.Result+": "+check.Message)
		default:
			row(check.Name, check.Result)
		}
	}
	r.printBody()
}

// printBody writes elements as a script that can be sent again.
func (r *inspection) printBody() {
	if len(r.Elements)+len(r.Responses) > 0 {
		cli.Printf("\n")
	}
	for _, element := range r.Elements {
		if element.Meaning == "" {
			cli.Printf("%s\n", element.Line)
		} else {
			cli.Printf("%-38s  # %s\n", element.Line, element.Meaning)
		}
	}
	for _, response := range r.Responses {
		response.Print()
	}
}
