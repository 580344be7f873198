// Bare is the least that a gateway could be: a paho client that logs in with TLS and hears gw-01's requests.
package main

import (
	"crypto/tls"
	"crypto/x509"
	"log"
	"os"

	mqtt "github.com/eclipse/paho.mqtt.golang"
)

func main() {
	identity, err := tls.LoadX509KeyPair("pki/gw-01.pem", "pki/gw-01.key")
	ca, _ := os.ReadFile("pki/broker-ca.pem")
	config := &tls.Config{Certificates: []tls.Certificate{identity}, RootCAs: x509.NewCertPool()}
	if err != nil || !config.RootCAs.AppendCertsFromPEM(ca) {
		log.Fatal("the PKI is missing")
	}
	options := mqtt.NewClientOptions().AddBroker("ssl://localhost:8883").SetTLSConfig(config).SetClientID("bare")
	client := mqtt.NewClient(options)
	if token := client.Connect(); token.Wait() && token.Error() != nil {
		log.Fatal(token.Error())
	}
	client.Subscribe("apdugate/gw-01/request/+", 1, func(mqtt.Client, mqtt.Message) {}).Wait()
	log.Print("ready")
	select {}
}
