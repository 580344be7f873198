package certs

import (
	"bytes"
	"crypto/rsa"
	"crypto/x509"
	"errors"
	"fmt"
	"math"
	"math/big"
	"regexp"

	"apdugate/scenario/internal/ber"
)

const oidRSA = "1.2.840.113549.1.1.1"

// anatomy is the fields of a certificate (RFC 5280 §4.1), each unchecked.
type anatomy struct {
	tbs, version, serial, innerAlgorithm, issuer, validity, subject, keyInfo, extensions ber.Element
	outerAlgorithm, signature                                                            ber.Element
}

func dissect(der []byte) (a anatomy, ok bool) {
	whole, _ := ber.First(der)
	outer := whole.List()
	if len(outer) != 3 || outer[2].Tag != ber.BitString {
		return a, false
	}
	a.tbs = outer[0]
	a.outerAlgorithm = outer[1]
	a.signature = outer[2]
	fields := a.tbs.List()
	if len(fields) > 0 && fields[0].Tag == ber.Context0 {
		a.version = fields[0]
		fields = fields[1:]
	}
	if len(fields) < 6 || fields[0].Tag != ber.Integer || fields[3].Tag != ber.Sequence {
		return a, false
	}
	a.serial = fields[0]
	a.innerAlgorithm = fields[1]
	a.issuer = fields[2]
	a.validity = fields[3]
	a.subject = fields[4]
	a.keyInfo = fields[5]
	for _, field := range fields[6:] {
		if field.Tag == ber.Context3 {
			a.extensions, _ = field.Children().Any()
		}
	}
	return a, true
}

// parseLeniently also takes what OpenSSL takes and crypto/x509 does not. That gets a copy in proper form,
// and the true bytes are put back afterwards, so that signatures and names are checked against those.
func parseLeniently(der []byte) (*x509.Certificate, error) {
	cert, strictErr := Parse(der)
	if strictErr == nil {
		return cert, nil
	}
	a, ok := dissect(der)
	if !ok {
		return nil, errNotCertificate
	}
	inner, _ := splitAlgorithm(a.innerAlgorithm)
	if outer, _ := splitAlgorithm(a.outerAlgorithm); inner != outer {
		return nil, errors.New("it names two different signature algorithms")
	}
	key, err := parseOddKey(a.keyInfo)
	if err != nil {
		return nil, err
	}
	keyInfo := a.keyInfo.Raw
	if key != nil {
		keyInfo = ber.Encode(ber.Sequence, ber.Encode(ber.Sequence, noAlgorithmDER), []byte{ber.BitString, 1, 0})
	}
	parseWith := func(extensions ...[]byte) (*x509.Certificate, error) {
		return Parse(a.properCopy(keyInfo, extensions))
	}
	if _, err := parseWith(); err != nil {
		return nil, err
	}
	extensions, err := properExtensions(a.extensions, func(extension []byte) error {
		_, err := parseWith(extension)
		return err
	})
	if err != nil {
		return nil, err
	}
	if cert, err = parseWith(extensions...); err != nil {
		return nil, err
	}
	cert.Raw = der
	cert.RawTBSCertificate = a.tbs.Raw
	cert.RawSubjectPublicKeyInfo = a.keyInfo.Raw
	cert.RawIssuer = a.issuer.Raw
	cert.RawSubject = a.subject.Raw
	cert.SerialNumber = signedInteger(a.serial.Body)
	if key != nil {
		cert.PublicKey = key.value
		cert.PublicKeyAlgorithm = key.algorithm
	}
	return cert, nil
}

func (a anatomy) properCopy(keyInfo []byte, extensions [][]byte) []byte {
	var list []byte
	if len(extensions) > 0 {
		list = ber.Encode(ber.Context3, ber.Encode(ber.Sequence, extensions...))
	}
	algorithm := ber.Encode(ber.Sequence, a.innerAlgorithm.Body)
	tbs := ber.Encode(ber.Sequence, a.version.Raw, []byte{ber.Integer, 1, 1}, algorithm,
		properName(a.issuer), properValidity(a.validity), properName(a.subject), keyInfo, list)
	return ber.Encode(ber.Sequence, tbs, algorithm, ber.Encode(ber.BitString, a.signature.Body))
}

func splitAlgorithm(identifier ber.Element) (oid string, parameters ber.Element) {
	fields := identifier.Children()
	first, _ := fields.Any()
	parameters, _ = fields.Any()
	return dotted(first), parameters
}

// dotted does not spell out an identifier longer than any in use, which costs the square of its length.
func dotted(oid ber.Element) string {
	const longest = 256
	if oid.Tag == ber.OID && len(oid.Body) > longest {
		return fmt.Sprintf("#%x", oid.Body)
	}
	return oid.Dotted()
}

func signedInteger(body []byte) *big.Int {
	number := new(big.Int).SetBytes(body)
	if len(body) > 0 && body[0] >= 0x80 {
		number.Sub(number, new(big.Int).Lsh(big.NewInt(1), uint(8*len(body))))
	}
	return number
}

var fractionOfSecond = regexp.MustCompile(`[.,][0-9]+`)

func properValidity(validity ber.Element) []byte {
	var times [][]byte
	for _, time := range validity.List() {
		times = append(times, ber.Encode(time.Tag, fractionOfSecond.ReplaceAll(time.Body, nil)))
	}
	return ber.Encode(ber.Sequence, times...)
}

// parseOddKey reads RSA without its NULL or with a modulus that lacks its leading zero, and points that
// are compressed or on explicit curves. It returns nil for other algorithms.
func parseOddKey(keyInfo ber.Element) (*publicKey, error) {
	fields := keyInfo.List()
	if len(fields) != 2 || fields[1].Tag != ber.BitString {
		return nil, errMalformedKey
	}
	bits, ok := bytes.CutPrefix(fields[1].Body, []byte{0})
	if !ok {
		return nil, errMalformedKey
	}
	switch algorithm, parameters := splitAlgorithm(fields[0]); algorithm {
	case oidECPublicKey.String():
		key, err := parseECPublicKey(parameters, bits)
		return &publicKey{key, x509.ECDSA}, err
	case oidRSA, oidRSAPSS.String():
		pair, _ := ber.First(bits)
		numbers := pair.List()
		if len(numbers) != 2 {
			return nil, errMalformedKey
		}
		modulus := new(big.Int).SetBytes(numbers[0].Body)
		exponent := new(big.Int).SetBytes(numbers[1].Body)
		if modulus.Sign() == 0 || exponent.Sign() == 0 || exponent.Cmp(big.NewInt(math.MaxInt32)) > 0 {
			return nil, fmt.Errorf("%w: its RSA numbers are out of range", errMalformedKey)
		}
		return &publicKey{&rsa.PublicKey{N: modulus, E: int(exponent.Int64())}, x509.RSA}, nil
	}
	return nil, nil
}
