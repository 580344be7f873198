// Floor answers as the gateway gw-02 and checks nothing. A request's first byte says how many
// commands to send straight to pcscd's second slot, and the next two how long the reply is.
package main

import (
	"crypto/tls"
	"encoding/binary"
	"log"
	"log/slog"
	"net"
	"net/url"

	"github.com/ebitengine/purego"
	mqtt "github.com/eclipse/paho.mqtt.golang"

	"apdugate/agent/config"
	"apdugate/internal/quickack"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func openCard() (transmit func()) {
	library, err := purego.Dlopen("libpcsclite.so.1", purego.RTLD_NOW)
	check(err)
	var establish func(scope uint, _, _ uintptr, context *int) int
	var connect func(context int, reader string, share, protocols uint, card *int, protocol *uint) int
	var exchange func(card int, pci *[2]uint, command *byte, size uint, _ uintptr, response *byte, length *uint) int
	purego.RegisterLibFunc(&establish, library, "SCardEstablishContext")
	purego.RegisterLibFunc(&connect, library, "SCardConnect")
	purego.RegisterLibFunc(&exchange, library, "SCardTransmit")
	var context, card int
	pci, command, response := [2]uint{0, 16}, []byte{0x00, 0xB0, 0x82, 0x00, 0x00}, make([]byte, 258)
	if establish(2, 0, 0, &context) != 0 || connect(context, "Virtual PCD 00 01", 1, 3, &card, &pci[0]) != 0 {
		log.Fatal("there is no card")
	}
	return func() {
		length := uint(len(response))
		result := exchange(card, &pci, &command[0], uint(len(command)), 0, &response[0], &length)
		if result != 0 || response[0] != 0x5A {
			log.Fatal("the card did not answer")
		}
	}
}

func main() {
	transmit := openCard()
	secure, err := config.MQTT{CA: "pki/broker-ca.pem", Cert: "pki/gw-02.pem", Key: "pki/gw-02.key"}.ReadTLS()
	check(err)
	secure.ServerName = "localhost"
	client := mqtt.NewClient(mqtt.NewClientOptions().AddBroker("ssl://localhost:8883").SetClientID("floor").
		SetLogger(slog.New(slog.DiscardHandler)).
		SetCustomOpenConnectionFn(func(broker *url.URL, _ mqtt.ClientOptions) (net.Conn, error) {
			conn, err := net.Dial("tcp", broker.Host)
			return tls.Client(quickack.Wrap(conn), secure), err
		}))
	token := client.Connect()
	token.Wait()
	check(token.Error())
	client.Subscribe("apdugate/gw-02/request/practice", 1, func(_ mqtt.Client, request mqtt.Message) {
		for range request.Payload()[0] {
			transmit()
		}
		reply := make([]byte, binary.BigEndian.Uint16(request.Payload()[1:]))
		client.Publish("apdugate/gw-02/reply/practice", 1, false, reply)
	}).Wait()
	log.Print("ready")
	select {}
}
