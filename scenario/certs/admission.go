package certs

import (
	"crypto/x509"
	encoding "encoding/asn1"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

var oidAdmission = encoding.ObjectIdentifier{1, 3, 36, 8, 3, 3}

// Roles returns the profession OIDs in a certificate's Admission extension
// (Common PKI, part 1). What cannot be read grants no role.
func Roles(cert *x509.Certificate) []x509.OID {
	var roles []x509.OID
	for _, extension := range cert.Extensions {
		if !extension.Id.Equal(oidAdmission) {
			continue
		}
		// Each level keeps its list in a SEQUENCE, and its optional authorities,
		// which may hold OIDs too, under other tags.
		level := []cryptobyte.String{extension.Value}
		for range 5 { // AdmissionSyntax, its list, Admissions, its list, ProfessionInfo
			level = children(asn1.SEQUENCE, level...)
		}
		for _, profession := range level {
			lists := children(asn1.SEQUENCE, profession) // professionItems, then professionOIDs
			if len(lists) < 2 {
				continue
			}
			for _, der := range children(asn1.OBJECT_IDENTIFIER, lists[1]) {
				var role x509.OID
				if role.UnmarshalBinary(der) == nil {
					roles = append(roles, role)
				}
			}
		}
	}
	return roles
}

// children returns the bodies of the elements with the given tag.
func children(want asn1.Tag, parents ...cryptobyte.String) []cryptobyte.String {
	var found []cryptobyte.String
	for _, parent := range parents {
		var body cryptobyte.String
		var tag asn1.Tag
		for parent.ReadAnyASN1(&body, &tag) {
			if tag == want {
				found = append(found, body)
			}
		}
	}
	return found
}
