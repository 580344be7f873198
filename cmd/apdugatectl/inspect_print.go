package main

import (
	"fmt"
	"time"

	"apdugate/cmd/apdugatectl/internal/inspect"
	"apdugate/cmd/internal/cli"
	"apdugate/cmd/internal/transcript"
)

func printInspection(report *inspect.Report) {
	printField("kind", report.Kind)
	printField("outcome", report.Outcome)
	printField("note", report.Note)
	if key := report.SealingKey; key != nil {
		printField("sealing key", fmt.Sprintf("%.16s, x = %.43s", key.Key.Curve, key.Key.X))
		printField("  gateway", string(key.Gateway))
		printField("  boot id", key.BootID)
	}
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
	for i, exchange := range report.Exchanges {
		cli.Printf("\n")
		printField("exchange", fmt.Sprintf("%d of %d", i+1, len(report.Exchanges)))
		printExchange(exchange)
	}
}

func printExchange(exchange inspect.Exchange) {
	printField("gateway", string(exchange.Gateway))
	printField("  issuer", exchange.GatewayCertificate.Issuer)
	printField("client", exchange.Client)
	if !exchange.Time.IsZero() {
		printField("time", exchange.Time.UTC().Format(time.RFC3339)+", by the gateway's clock")
	}
	printInspection(exchange.Report)
	if exchange.InDoubt {
		printField("in doubt", "the card may have run more than the responses show")
	}
	transcript.Print(exchange.Commands)
	for _, call := range exchange.Unanswered {
		transcript.PrintHex("> ", call.Command, call.Name)
		cli.Printf("  no response\n")
	}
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
	case check.Result == inspect.Failed && check.Code == 0:
		return "FAILED: " + check.Message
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
