package encrypted

import (
	"crypto/hmac"
	"fmt"

	"apdugate/scenario/certs"
	"apdugate/scenario/internal/ber"
)

const (
	oidData          = "1.2.840.113549.1.7.1"
	oidEncryptedData = "1.2.840.113549.1.7.6"
	oidPBMAC1        = "1.2.840.113549.1.5.14"

	oidKeyBag          = "1.2.840.113549.1.12.10.1.1"
	oidShroudedKeyBag  = "1.2.840.113549.1.12.10.1.2"
	oidCertBag         = "1.2.840.113549.1.12.10.1.3"
	oidSafeContentsBag = "1.2.840.113549.1.12.10.1.6"

	// maxDecryptions bounds the keys and safes of one file, each of which costs a key derivation.
	maxDecryptions = 64
)

// pfx gathers what a PKCS #12 file holds (RFC 7292 §4).
type pfx struct {
	password    secret
	decryptions int
	contents    certs.Contents
}

func openPKCS12(data []byte, password secret) (certs.Contents, error) {
	root, _ := ber.First(data)
	root, err := ber.Parse(root.Raw)
	if err != nil {
		return certs.Contents{}, fmt.Errorf("%w: %w", errMalformed, err)
	}
	fields := root.Children()
	fields.Next(ber.Integer)
	authSafe, _ := fields.Next(ber.Sequence)
	p := pfx{password: password}
	if kind, _ := typed(authSafe); kind != oidData {
		return certs.Contents{}, unsupported{"protection", kind}
	}
	safes, err := p.content(authSafe)
	if err != nil {
		return certs.Contents{}, err
	}
	if mac, ok := fields.Next(ber.Sequence); ok {
		if err := checkMAC(mac, safes.Raw, password); err != nil {
			return certs.Contents{}, err
		}
	}
	for _, safe := range safes.List() {
		bags, err := p.content(safe)
		if err == nil {
			err = p.addBags(bags)
		}
		if err != nil {
			return certs.Contents{}, err
		}
	}
	return p.contents, nil
}

// typed splits the many structures that are an identifier and a value under [0].
func typed(element ber.Element) (oid string, value *ber.Reader) {
	fields := element.Children()
	id, _ := fields.Next(ber.OID)
	wrapper, _ := fields.Next(ber.Context0)
	return id.Dotted(), wrapper.Children()
}

// content returns what a ContentInfo holds, decrypted if need be.
func (p *pfx) content(info ber.Element) (ber.Element, error) {
	var plaintext []byte
	var err error
	switch kind, value := typed(info); kind {
	case oidData:
		plaintext, _ = value.Octets()
	case oidEncryptedData:
		plaintext, err = p.decryptSafe(value)
	default:
		err = unsupported{"protection", kind}
	}
	if err != nil {
		return ber.Element{}, err
	}
	element, err := ber.Parse(plaintext)
	if err != nil {
		return element, fmt.Errorf("%w: %w", errMalformed, err)
	}
	return element, nil
}

// decryptSafe reads EncryptedData (RFC 5652 §8).
func (p *pfx) decryptSafe(value *ber.Reader) ([]byte, error) {
	if err := p.countDecryption(); err != nil {
		return nil, err
	}
	encryptedData, _ := value.Next(ber.Sequence)
	fields := encryptedData.Children()
	fields.Next(ber.Integer)
	info, _ := fields.Next(ber.Sequence)
	fields = info.Children()
	fields.Next(ber.OID)
	algorithm, _ := fields.Next(ber.Sequence)
	content, _ := fields.Any()
	if content.Tag == ber.Primitive0 {
		return decrypt(algorithm, content.Body, p.password)
	}
	var ciphertext []byte
	for pieces := content.Children(); !pieces.Empty(); {
		piece, ok := pieces.Octets()
		if !ok {
			return nil, errMalformed
		}
		ciphertext = append(ciphertext, piece...)
	}
	return decrypt(algorithm, ciphertext, p.password)
}

func (p *pfx) countDecryption() error {
	p.decryptions++
	if p.decryptions > maxDecryptions {
		return fmt.Errorf("it has more than %d encrypted parts", maxDecryptions)
	}
	return nil
}

// addBags passes over CRLs and secrets. Its recursion is as deep as the nesting that [ber.Parse] allowed.
func (p *pfx) addBags(bags ber.Element) error {
	for _, bag := range bags.List() {
		kind, wrapped := typed(bag)
		value, _ := wrapped.Any()
		var err error
		switch kind {
		case oidCertBag:
			_, certificate := typed(value)
			if der, ok := certificate.Octets(); ok {
				p.contents.Certificates = append(p.contents.Certificates, der)
			}
		case oidKeyBag:
			p.contents.Keys = append(p.contents.Keys, value.Raw)
		case oidShroudedKeyBag:
			err = p.addShroudedKey(value)
		case oidSafeContentsBag:
			err = p.addBags(value)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (p *pfx) addShroudedKey(info ber.Element) error {
	if err := p.countDecryption(); err != nil {
		return err
	}
	key, err := openPKCS8(info, p.password)
	if err == nil {
		p.contents.Keys = append(p.contents.Keys, key)
	}
	return err
}

// checkMAC reads MacData: RFC 7292 §4, and RFC 9579 for PBMAC1.
func checkMAC(macData ber.Element, message []byte, password secret) error {
	fields := macData.Children()
	digestInfo, _ := fields.Next(ber.Sequence)
	digestFields := digestInfo.Children()
	algorithm, _ := digestFields.Next(ber.Sequence)
	want, _ := digestFields.Octets()
	oid, parameters := identified(algorithm)

	var key []byte
	var err error
	if oid == oidPBMAC1 {
		schemes := parameters.Children()
		derivation, _ := schemes.Any()
		scheme, _ := schemes.Any()
		oid, _ = identified(scheme)
		if key, err = deriveKey(derivation, password, 0); err != nil {
			return err
		}
	}
	digest := digests[oid]
	if digest == nil {
		return unsupported{"MAC", oid}
	}
	if key == nil {
		salt, iterations, err := readSaltAndIterations(fields)
		if err != nil {
			return err
		}
		key = derivePKCS12(digest, purposeMAC, password, salt, iterations, digest().Size())
	}
	mac := hmac.New(digest, key)
	mac.Write(message)
	if !hmac.Equal(mac.Sum(nil), want) {
		return ErrPassword
	}
	return nil
}
