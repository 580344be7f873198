package carshare

import (
	"context"
	"crypto/rsa"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"time"

	"apdugate/scenario"
	"apdugate/scenario/apdu"
	"apdugate/scenario/applets"
)

// Errors of a [Terminal], beside those about certificates. Any other status word comes as an [applets.Refusal].
var (
	ErrNoApplet        = errors.New("this is not a car-sharing card")
	ErrPersonalised    = errors.New("the card has been personalised before")
	ErrNotPersonalised = errors.New("the card has not been personalised")
	ErrTerminalRefused = errors.New("the card does not accept this terminal's certificate")
	ErrNotAllowed      = errors.New("the card does not let this kind of terminal do that")
	ErrForged          = errors.New("the response is not the card's to this command: it was replayed or changed")
	ErrNoBalance       = errors.New("the card has no kilometres left")
	ErrOverflow        = errors.New("the balance would be more than a card can hold")
)

// Personalise gives a new card its key and certificate. The key travels in the clear, as the specification has it.
// It is one round trip, which also gives the card back if it can.
func Personalise(ctx context.Context, card applets.Runner, authority Authority, lastDay time.Time) error {
	key, err := NewKey()
	if err != nil {
		return err
	}
	certificate, err := authority.CertifyCard(&key.PublicKey, lastDay)
	if err != nil {
		return err
	}
	data := slices.Concat(encodePrivateKey(key), encodePublicKey(&authority.Key.PublicKey), certificate)
	_, err = applets.Run(ctx, card, true, inBlocks(insPersonalise, data, swMore))
	return explain(err, swWrongState, ErrPersonalised)
}

func explain(err error, status apdu.Status, meaning error) error {
	if errors.Is(err, applets.Refusal(status)) {
		return meaning
	} else if errors.Is(err, applets.Refusal(swUnknownClass)) || errors.Is(err, applets.Refusal(swUnknownInstruction)) {
		return ErrNoApplet
	}
	return err
}

// Identity is what a terminal has been given.
type Identity struct {
	Key         *rsa.PrivateKey
	Certificate Certificate
	Authority   *rsa.PublicKey
}

// Terminal is a reception's or a vehicle's, as its certificate says, for one card and one goroutine at a time.
//
// The first operation costs one more round trip, for the card's proof. The session
// key then travels with the operation itself. After an error the next one starts anew.
type Terminal struct {
	card     applets.Runner
	identity Identity
	last     bool

	session *session
	// unsent is the command with the session key, until it has gone out.
	unsent      scenario.Command
	cardKey     *rsa.PublicKey
	certificate Certificate
}

// NewTerminal checks that the parts of the identity belong together.
func NewTerminal(card applets.Runner, identity Identity) (*Terminal, error) {
	if len(identity.Certificate) != terminalCertificateSize {
		return nil, errors.New("this is not a terminal's certificate")
	}
	key, err := identity.Certificate.verify(identity.Authority, identity.Certificate.Role())
	if err == nil && !key.Equal(&identity.Key.PublicKey) {
		err = errors.New("the terminal's certificate is for another key")
	}
	if err != nil {
		return nil, err
	}
	return &Terminal{card: card, identity: identity}, nil
}

// Last says that the next operation is the last, which then also gives the card back if it can.
func (t *Terminal) Last() *Terminal {
	t.last = true
	return t
}

// CardCertificate is nil before the first operation.
func (t *Terminal) CardCertificate() Certificate { return t.certificate }

func (t *Terminal) authenticate(ctx context.Context) error {
	if t.session != nil {
		return nil
	}
	offset := byte(0)
	nonce := randomBytes(nonceSize)
	if t.identity.Certificate.Role() == Vehicle {
		offset = vehicleOffset
	}
	commands := inBlocks(insHello+offset, slices.Concat(t.identity.Certificate, nonce), apdu.OK)
	commands = append(commands, scenario.Expect{swMore, apdu.OK})
	for block := range byte(proofBlocks) {
		commands = append(commands, scenario.Command{0, insProof + offset, 0, block, 0})
	}
	results, err := applets.Run(ctx, t.card, false, commands)
	if err != nil {
		return explain(explain(err, swWrongState, ErrNotPersonalised), swRefused, ErrTerminalRefused)
	}
	var proof []byte
	for _, response := range results[len(results)-proofBlocks:] {
		proof = append(proof, response.Data()...)
	}
	temporary, err := t.checkProof(insProof+offset, proof, nonce)
	if err != nil {
		return err
	}
	t.session = &session{key: randomBytes(aesKeySize), nonce: nonce}
	sealedKey := temporary.seal(fromTerminal, insSessionKey+offset, 0, t.session.key)
	t.unsent = apdu.Command{INS: insSessionKey + offset, Data: sealedKey}.Bytes()
	return nil
}

func (t *Terminal) checkProof(ins byte, proof, nonce []byte) (temporary aesKey, err error) {
	if len(proof) != proofSize {
		return nil, ErrForged
	}
	temporary, err = rsa.DecryptOAEP(sha256.New(), nil, t.identity.Key, proof[:signatureSize], nil)
	if err != nil || len(temporary) != aesKeySize {
		return nil, ErrForged
	}
	content, ok := temporary.open(fromCard, ins, 0, proof[signatureSize:])
	if !ok {
		return nil, ErrForged
	}
	certificate := Certificate(content[:cardCertificateSize])
	signature := content[cardCertificateSize+nonceSize:]
	key, err := certificate.verify(t.identity.Authority, Smartcard)
	if err != nil {
		return nil, fmt.Errorf("the card: %w", err)
	}
	if !isSigned(key, signature, []byte{ins}, nonce, temporary, t.identity.Certificate) {
		return nil, ErrForged
	}
	t.cardKey = key
	t.certificate = certificate
	return temporary, nil
}

// run sends commands in the session, and ends that after an error, as the card does.
func (t *Terminal) run(ctx context.Context, last bool, commands scenario.Scenario7816) (scenario.ResultList, error) {
	own := 0
	if t.unsent != nil {
		commands = append(scenario.Scenario7816{t.unsent}, commands...)
		own = 1
		t.unsent = nil
	}
	results, err := applets.Run(ctx, t.card, last && t.last, commands)
	if err != nil {
		t.session = nil
	}
	return results[min(own, len(results)):], explain(err, swRefused, ErrNotAllowed)
}

// message is one of the terminal's.
type message struct {
	ins  byte
	says []byte
}

// exchange sends messages in one round trip. It returns the card's verified statements, as far as they came.
func (t *Terminal) exchange(ctx context.Context, last bool, messages ...message) (statements [][]byte, err error) {
	if err := t.authenticate(ctx); err != nil {
		return nil, err
	}
	if lastDay := t.certificate.LastDay(); !time.Now().Before(lastDay.Add(day)) {
		return nil, fmt.Errorf("%w: its last day was %s", ErrExpired, lastDay.Format(time.DateOnly))
	}
	s := t.session
	first := s.next
	var commands scenario.Scenario7816
	for _, m := range messages {
		command := apdu.Command{INS: m.ins, Ne: apdu.MaxShort}
		if m.says != nil {
			command.Data = s.key.seal(fromTerminal, m.ins, s.next, m.says)
		}
		commands = append(commands, scenario.Command(command.Bytes()))
		s.next++
	}
	results, err := t.run(ctx, last, commands)
	for i, m := range messages[:len(results)] {
		statement, ok := t.readStatement(s, m.ins, first+uint32(i), results[i].Data())
		if !ok {
			t.session = nil
			return statements, ErrForged
		}
		statements = append(statements, statement)
	}
	return statements, err
}

// readStatement knows the specification's two exceptions: one statement is not encrypted, and one not signed.
func (t *Terminal) readStatement(s *session, ins byte, number uint32, data []byte) (statement []byte, ok bool) {
	if ins != insStop {
		data, ok = s.key.open(fromCard, ins, number, data)
		if !ok || ins == insIgnition && string(data) == notEnough {
			return data, ok
		}
	}
	split := max(len(data)-signatureSize, 0)
	return data[:split], isSigned(t.cardKey, data[split:], s.receipt(ins, number, data[:split]))
}
