package certs

import (
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"

	"apdugate/scenario/internal/ber"
)

// DecodeRequest reads a certificate request in PEM, DER or base64, and checks that its maker holds the key.
func DecodeRequest(data []byte) (*x509.CertificateRequest, error) {
	parts, err := splitParts("", data)
	if err != nil {
		return nil, err
	}
	// "openssl req -newkey" may write the key into the same file, and Windows says NEW CERTIFICATE REQUEST.
	found := parts[max(0, slices.IndexFunc(parts, func(p part) bool { return strings.HasSuffix(p.label, "REQUEST") }))]
	if found.damage != nil {
		return nil, found.damage
	}
	request, err := x509.ParseCertificateRequest(found.data)
	if err != nil || request.PublicKey == nil {
		return nil, explainRequest(found)
	}
	switch err := request.CheckSignature(); {
	case errors.Is(err, x509.ErrUnsupportedAlgorithm), errors.As(err, new(x509.InsecureAlgorithmError)):
		return nil, fmt.Errorf("the request is signed with %s, which is not supported; "+
			"make it again with: openssl req -new -sha256", signatureName(found, request))
	case err != nil:
		return nil, fmt.Errorf("the request is damaged: %w", err)
	}
	return request, nil
}

func signatureName(p part, request *x509.CertificateRequest) string {
	oid, _ := splitAlgorithm(p.fields()[1]) // it has been parsed
	switch {
	case request.SignatureAlgorithm != x509.UnknownSignatureAlgorithm:
		return request.SignatureAlgorithm.String()
	case oid == oidRSAPSS.String():
		return "RSA-PSS and a salt that is not as long as its hash"
	}
	return fmt.Sprintf("the algorithm %.64s", oid)
}

// explainRequest looks at the key of a request that crypto/x509 cannot use (RFC 2986 §4.1).
func explainRequest(p part) error {
	outer, _ := ber.First(p.data)
	info, _ := outer.Children().Any()
	fields := info.List() // version, subject, key, attributes
	if len(fields) < 3 || len(fields) > 4 || fields[0].Tag != ber.Integer {
		return errors.New("not a certificate request")
	}
	keyInfo := fields[2]
	if _, err := x509.ParsePKIXPublicKey(keyInfo.Raw); err == nil {
		return errors.New("the request is damaged")
	}
	key, err := parseOddKey(keyInfo)
	if err != nil {
		return err
	}
	if key == nil {
		identifier, _ := keyInfo.Children().Any()
		algorithm, _ := splitAlgorithm(identifier)
		return unsupportedKey(algorithm)
	}
	if err := CheckForTLS(&x509.Certificate{PublicKey: key.value, RawSubjectPublicKeyInfo: keyInfo.Raw}); err != nil {
		return err
	}
	if key.algorithm != x509.ECDSA {
		return errMalformedKey
	}
	return errors.New("its key has explicit curve parameters or a compressed point; make the request again " +
		"with the output of: openssl ec -param_enc named_curve -conv_form uncompressed")
}
