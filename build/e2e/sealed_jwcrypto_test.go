//go:build e2e

package e2e

import (
	"cmp"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"os"
	"os/exec"
	"testing"
	"time"

	paho "github.com/eclipse/paho.mqtt.golang"
)

// withSealing is an edit of the gateway's configuration.
var withSealing = []string{"[trust]", "[sealing]\nclient_ca = ['pki/broker-ca.pem']\n[trust]"}

// members is a JSON object that a test may bend at will.
type members map[string]any

func (m members) String() string { return string(must(json.Marshal(m))) }

func hexSHA256(text string) string { return fmt.Sprintf("%x", sha256.Sum256([]byte(text))) }

// jwcrypto does the JOSE of these tests, so that none of it is the product's own.
type jwcrypto struct {
	site *site
	in   *json.Encoder
	out  *json.Decoder
}

func (s *site) startJWCrypto() *jwcrypto {
	cmd := exec.CommandContext(s.t.Context(), "/usr/bin/python3", "testdata/jwcrypto/jose.py")
	cmd.Stderr = os.Stderr
	j := &jwcrypto{site: s, in: json.NewEncoder(must(cmd.StdinPipe())), out: json.NewDecoder(must(cmd.StdoutPipe()))}
	must(0, cmd.Start())
	s.t.Cleanup(func() { _ = cmd.Wait() })
	return j
}

func (j *jwcrypto) call(result any, nameAndArguments ...any) {
	j.site.t.Helper()
	answer := struct {
		Result any
		Error  string
	}{Result: result}
	must(0, j.in.Encode(nameAndArguments))
	must(0, j.out.Decode(&answer))
	if answer.Error != "" {
		j.site.t.Fatalf("jwcrypto cannot %s: %s", nameAndArguments[0], answer.Error)
	}
}

type jwkPair struct{ Public, Private members }

func (j *jwcrypto) generate(curve string) (pair jwkPair) {
	j.call(&pair, "generate", curve)
	return pair
}

// sign uses the key in pki/NAME.key.
func (j *jwcrypto) sign(name string, header members, payload string) (compact string) {
	j.call(&compact, "sign", string(j.site.read("pki/"+name+".key")), header, payload)
	return compact
}

type verifiedJWS struct {
	Header  members
	Payload string
}

func (j *jwcrypto) verify(compact string) (jws verifiedJWS) {
	j.site.t.Helper()
	j.call(&jws, "verify", compact)
	return jws
}

func (j *jwcrypto) encrypt(key, header members, plaintext string) (compact string) {
	j.call(&compact, "encrypt", key, header, plaintext)
	return compact
}

func (j *jwcrypto) decrypt(key members, compact string) (plaintext string) {
	j.site.t.Helper()
	j.call(&plaintext, "decrypt", key, compact)
	return plaintext
}

func jweHeader() members { return members{"alg": "ECDH-ES", "enc": "A256GCM"} }

// jwsHeader has the chain in pki/NAME.pem.
func (s *site) jwsHeader(name, alg, typ string) members {
	var chain []string
	for block, rest := pem.Decode(s.read("pki/" + name + ".pem")); block != nil; block, rest = pem.Decode(rest) {
		chain = append(chain, base64.StdEncoding.EncodeToString(block.Bytes))
	}
	return members{"alg": alg, "typ": typ, "x5c": chain}
}

// Arguments of "openssl req" for a key, and extensions for a certificate.
const (
	newP256 = "ec -pkeyopt ec_paramgen_curve:P-256"
	newP384 = "ec -pkeyopt ec_paramgen_curve:P-384"
	newRSA  = "rsa:2048"

	forTLSClients = "extendedKeyUsage=clientAuth"
	forTLSServers = "extendedKeyUsage=serverAuth"
	forIssuing    = "basicConstraints=critical,CA:TRUE"
)

// opensslIdentity is one for openssl to make. All but file and name are optional.
type opensslIdentity struct {
	file, name, key, issuer, extension string
	expired                            bool
}

// makeIdentity writes pki/FILE.key and pki/FILE.pem, which includes an issuer other than broker-ca.
func (s *site) makeIdentity(id opensslIdentity) {
	s.t.Helper()
	const script = `cd pki
		openssl req -new -newkey %[3]s -nodes -keyout %[1]s.key -subj /CN=%[2]s |
			openssl x509 -req -CA %[4]s.pem -CAkey %[4]s.key -set_serial $RANDOM$RANDOM -days %[6]d \
				-extfile <(echo %[5]s) -out %[1]s.pem
		if [ %[4]s != broker-ca ]; then cat %[4]s.pem >>%[1]s.pem; fi`
	days := 2
	if id.expired {
		days = -1
	}
	s.run(fmt.Sprintf(script, id.file, id.name, cmp.Or(id.key, newP256), cmp.Or(id.issuer, "broker-ca"),
		cmp.Or(id.extension, forTLSClients), days))
}

// makeForeignCA writes pki/foreign-ca.*, with the name of broker-ca and a key of its own.
func (s *site) makeForeignCA() {
	s.run("cd pki; openssl genpkey -algorithm " + newP256 + " -out foreign-ca.key\n" +
		"openssl x509 -in broker-ca.pem -signkey foreign-ca.key -clrext -out foreign-ca.pem -extfile <(echo " + forIssuing + ")")
}

// mqttPeer is a bare MQTT client that hears one topic.
type mqttPeer struct {
	t        *testing.T
	client   paho.Client
	messages chan string
}

func (s *site) mqttPeer(user, topic string) *mqttPeer {
	options := paho.NewClientOptions().AddBroker("mqtts://localhost:8883").SetTLSConfig(s.tlsOf(user))
	p := &mqttPeer{t: s.t, client: paho.NewClient(options), messages: make(chan string, 64)}
	p.finish(p.client.Connect())
	s.t.Cleanup(func() { p.client.Disconnect(0) })
	p.finish(p.client.Subscribe(topic, 1, func(_ paho.Client, m paho.Message) { p.messages <- string(m.Payload()) }))
	return p
}

func (p *mqttPeer) finish(token paho.Token) {
	p.t.Helper()
	if !token.WaitTimeout(patience) || token.Error() != nil {
		p.t.Fatalf("the broker did not agree: %v", token.Error())
	}
}

func (p *mqttPeer) publish(topic, payload string) {
	p.finish(p.client.Publish(topic, 1, false, payload))
}

func (p *mqttPeer) retain(topic, payload string) { p.finish(p.client.Publish(topic, 1, true, payload)) }

func (p *mqttPeer) next() string {
	p.t.Helper()
	select {
	case message := <-p.messages:
		return message
	case <-time.After(patience):
		p.t.Fatal("no message came")
		return ""
	}
}

func fromJSON[T any](t *testing.T, document string) (value T) {
	t.Helper()
	if err := json.Unmarshal([]byte(document), &value); err != nil {
		t.Fatalf("%v: %.300s", err, document)
	}
	return value
}
