package client_test

import (
	"context"
	"errors"
	"fmt"

	"apdugate/agent/client"
	"apdugate/agent/sandbox"
	"apdugate/scenario"
)

// check stands for a real program's error handling.
func check(err error) {
	if err != nil {
		panic(err)
	}
}

func Example() {
	ctx := context.Background()
	// The sandbox stands in for a broker, a gateway and a card. A real producer
	// gives Dial its TLS settings, and gets its signer from sign.Load.
	box, err := sandbox.Start(ctx, sandbox.Options{})
	check(err)
	defer box.Close()

	producer, err := client.Dial(ctx, client.Options{Brokers: []string{box.Broker}, Name: sandbox.Client})
	check(err)
	defer producer.Close()

	session, err := producer.Open(ctx, client.Target{Device: sandbox.Device}, box.Signer, client.SessionOptions{})
	check(err)
	defer session.Close(ctx)

	results, err := session.Run(ctx, scenario.Scenario7816{scenario.Command{0x00, 0xB0, 0x82, 0x00, 0x00}})
	check(err)
	fmt.Printf("serial number %X\n", results[0].Data()[2:])

	// An unexpected status word stops the scenario, and the results show how far it got.
	script, err := scenario.ParseScript("example", []byte("00 A4 04 0C 06 D2 76 00 00 01 02\n00 B0 83 00 00\n00 B0 81 00 00"))
	check(err)
	results, err = session.Finish(ctx, script)
	if errors.Is(err, scenario.CodeUnexpectedStatus) {
		fmt.Println(len(results), "commands ran:", results[1].Status().Meaning())
	}
	// Output:
	// serial number 80276000000000000001
	// 2 commands ran: security status not satisfied
}

// A practice's software opens the session, and a PoPP service signs the scenarios.
func ExampleSession_Forward() {
	ctx := context.Background()
	box, err := sandbox.Start(ctx, sandbox.Options{})
	check(err)
	defer box.Close()
	practice, err := box.Dial(ctx, sandbox.Client)
	check(err)

	session, err := practice.Start(ctx, client.Target{Device: sandbox.Device}, nil, client.SessionOptions{})
	check(err)
	defer session.Close(ctx)

	// This part happens at the service, which has been told the session's id.
	token, err := box.Signer.JWT(scenario.Scenario{
		SessionID: []byte(session.ID()), Elements: scenario.Scenario7816{scenario.Command{0x00, 0xB0, 0x91, 0x00, 0x00}},
	})
	check(err)

	results, err := session.Forward(ctx, token)
	check(err)
	fmt.Println(len(results[0].Data()), "bytes of EF.Version2")
	// Output: 45 bytes of EF.Version2
}

func ExampleClient_Cards() {
	ctx := context.Background()
	box, err := sandbox.Start(ctx, sandbox.Options{})
	check(err)
	defer box.Close()
	producer, err := box.Dial(ctx, sandbox.Client)
	check(err)

	cards, err := producer.Cards(ctx, client.Target{Device: sandbox.Device})
	check(err)
	for _, card := range cards {
		fmt.Println(card.Type, "in", card.Reader)
	}
	// Output: eGK in Simulated reader
}
