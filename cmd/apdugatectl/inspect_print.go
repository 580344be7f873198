package main

import (
	"fmt"
	"time"

	"apdugate/cmd/apdugatectl/internal/inspect"
	"apdugate/cmd/internal/cli"
)

func printInspection(report *inspect.Report) {
	printField("kind", report.Kind)
	printField("outcome", report.Outcome)
	if report.Signer != nil {
		printSigner(report.Signer)
	}
	for _, card := range report.Cards {
		printField("card", fmt.Sprintf("%s %s in %s", card.Handle, card.Type, card.Reader))
	}
	printField("session", report.SessionID)
	if report.Counter != nil {
		printField("counter", fmt.Sprint(*report.Counter))
		printField("time span", describeTimeSpan(*report.TimeSpanMillis))
	}
	if !report.VerifiedAt.IsZero() {
		printField("verified at", report.VerifiedAt.Format(time.RFC3339))
	}
	for _, check := range report.Checks {
		printField(check.Name, describeCheck(check))
	}
	printContent(report)
}

// printField leaves out what is empty.
func printField(label, value string) {
	if value != "" && value != "[]" {
		cli.Printf("%-12s %s\n", label, value)
	}
}

func printSigner(cert *inspect.Certificate) {
	printField("signer", cert.Subject)
	printField("  issuer", cert.Issuer)
	printField("  serial", cert.Serial)
	printField("  key", cert.Key)
	printField("  valid", cert.NotBefore.Format(time.RFC3339)+" to "+cert.NotAfter.Format(time.RFC3339))
	printField("  policies", fmt.Sprint(cert.Policies))
	printField("  roles", fmt.Sprint(cert.Roles))
}

func describeTimeSpan(millis int64) string {
	if millis == 0 {
		return "0 ms, which ends the session"
	}
	return fmt.Sprint(millis, " ms")
}

func describeCheck(check inspect.Check) string {
	switch {
	case check.Result == inspect.Failed:
		return fmt.Sprintf("FAILED %d: %s", check.Code, check.Message)
	case check.Message != "":
		return string(check.Result) + ": " + check.Message
	}
	return string(check.Result)
}

// printContent writes elements as a script that can be sent again.
func printContent(report *inspect.Report) {
	if len(report.Elements)+len(report.Responses) > 0 {
		cli.Printf("\n")
	}
	for _, element := range report.Elements {
		if element.Meaning == "" {
			cli.Printf("%s\n", element.Line)
		} else {
			cli.Printf("%-38s  # %s\n", element.Line, element.Meaning)
		}
	}
	for _, response := range report.Responses {
		response.Print()
	}
}
