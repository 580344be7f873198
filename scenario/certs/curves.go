package certs

import (
	"cmp"
	"crypto/ecdsa"
	"crypto/elliptic"
	"errors"
	"fmt"
	"math/big"

	"github.com/ProtonMail/go-crypto/brainpool"

	"apdugate/scenario/internal/ber"
)

var namedCurves = map[string]func() elliptic.Curve{
	"1.3.132.0.33":          elliptic.P224,
	"1.2.840.10045.3.1.7":   elliptic.P256,
	"1.3.132.0.34":          elliptic.P384,
	"1.3.132.0.35":          elliptic.P521,
	"1.3.36.3.3.2.8.1.1.7":  brainpool.P256r1,
	"1.3.36.3.3.2.8.1.1.11": brainpool.P384r1,
	"1.3.36.3.3.2.8.1.1.13": brainpool.P512r1,
}

var unsupportedNames = map[string]string{
	"1.2.840.10040.4.1":    "DSA",
	"1.2.840.10045.3.1.1":  "P-192",
	"1.2.156.10197.1.301":  "SM2",
	"1.3.101.110":          "X25519",
	"1.3.101.111":          "X448",
	"1.3.101.113":          "Ed448",
	"1.3.132.0.10":         "secp256k1",
	"1.3.36.3.3.2.8.1.1.8": "brainpoolP256t1",
	"1.3.36.3.3.2.8.1.1.9": "brainpoolP320r1",
}

func unsupportedKey(oid string) error {
	return fmt.Errorf("the key is of the kind %.64s, which is not supported", cmp.Or(unsupportedNames[oid], oid))
}

// curveOf reads ECParameters (SEC 1 §C.2).
// Explicit ones only choose among the named curves, and are never computed with.
func curveOf(parameters ber.Element) (elliptic.Curve, error) {
	if oid := dotted(parameters); oid != "" {
		if curve := namedCurves[oid]; curve != nil {
			return curve(), nil
		}
		return nil, unsupportedKey(oid)
	}
	fields := parameters.List() // version, field, coefficients, generator, order
	if len(fields) < 5 {
		return nil, errors.New("the key names no curve")
	}
	order := new(big.Int).SetBytes(fields[4].Body)
	for _, named := range namedCurves {
		curve := named()
		if curve.Params().N.Cmp(order) != 0 {
			continue
		}
		x, y := decodePoint(curve, fields[3].Body)
		if x != nil && x.Cmp(curve.Params().Gx) == 0 && y.Cmp(curve.Params().Gy) == 0 {
			return curve, nil
		}
	}
	return nil, errors.New("the key's explicit curve is neither a NIST curve nor a supported brainpool curve")
}

func parseECPublicKey(parameters ber.Element, point []byte) (*ecdsa.PublicKey, error) {
	curve, err := curveOf(parameters)
	if err != nil {
		return nil, err
	}
	x, y := decodePoint(curve, point)
	if x == nil {
		return nil, fmt.Errorf("the public key is not a point on %s", curve.Params().Name)
	}
	return &ecdsa.PublicKey{Curve: curve, X: x, Y: y}, nil //nolint:staticcheck // its successor has no brainpool
}

// decodePoint takes the uncompressed, compressed and hybrid forms. It returns nil for what is not on the curve.
func decodePoint(curve elliptic.Curve, point []byte) (x, y *big.Int) {
	size := (curve.Params().BitSize + 7) / 8
	switch {
	case len(point) == 1+size && point[0]&^1 == 2:
		y := solveForY(curve, new(big.Int).SetBytes(point[1:]), uint(point[0]&1))
		if y == nil {
			return nil, nil
		}
		point = append(append([]byte{4}, point[1:]...), y.FillBytes(make([]byte, size))...)
	case len(point) > 0 && point[0]&^1 == 6:
		point = append([]byte{4}, point[1:]...)
	}
	return elliptic.Unmarshal(curve, point) //nolint:staticcheck // its successor has no brainpool
}

// solveForY solves y² = x³ + ax + b. An [elliptic.Curve] does not tell a, but y² − x³ is a straight line in x,
// which two known points fix.
func solveForY(curve elliptic.Curve, x *big.Int, parity uint) *big.Int {
	p := curve.Params().P
	x1 := curve.Params().Gx
	y1 := curve.Params().Gy
	x2, y2 := curve.Double(x1, y1) //nolint:staticcheck // its successor has no brainpool
	cube := func(n *big.Int) *big.Int { return new(big.Int).Exp(n, big.NewInt(3), p) }
	minus := func(a, b *big.Int) *big.Int { return new(big.Int).Sub(a, b) }
	times := func(a, b *big.Int) *big.Int { return new(big.Int).Mul(a, b) }
	line1 := minus(times(y1, y1), cube(x1))
	line2 := minus(times(y2, y2), cube(x2))
	a := times(minus(line2, line1), new(big.Int).ModInverse(minus(x2, x1), p))

	square := times(a, minus(x, x1))
	square.Add(square, line1).Add(square, cube(x)).Mod(square, p)
	y := new(big.Int).ModSqrt(square, p)
	if y != nil && y.Bit(0) != parity {
		y.Sub(p, y)
	}
	return y
}
