package inventory

import (
	"crypto/x509/pkix"
	"encoding/hex"
	"regexp"
	"slices"
	"strings"
)

var (
	// attribute is one TYPE=value of RFC 4514, with its separator.
	attribute = regexp.MustCompile(`^ *([A-Za-z0-9.]+) *= *((?:\\.|[^\\,+])*?) *(?:[,+]|$)`)
	escaped   = regexp.MustCompile(`\\(?:[0-9A-Fa-f]{2}|.)`)
)

// asNATSKnows returns the user that NATS looks up for a subject. NATS compares a subject by its attributes only if it
// knows them all. With any other, such as emailAddress, it looks up the text that Go makes of the rest, and then the
// domain components. Nothing is left out unless the common name still tells the member from all others.
func asNATSKnows(subject, member string) string {
	var name pkix.Name
	var commonNames, serials, domain []string
	known := map[string]*[]string{
		"CN": &commonNames, "SERIALNUMBER": &serials, "DC": &domain,
		"C": &name.Country, "ST": &name.Province, "L": &name.Locality, "STREET": &name.StreetAddress,
		"POSTALCODE": &name.PostalCode, "O": &name.Organization, "OU": &name.OrganizationalUnit,
	}
	knowsAll := true
	for rest := subject; rest != ""; {
		found := attribute.FindStringSubmatch(rest)
		if found == nil {
			return subject
		}
		rest = rest[len(found[0]):]
		values, isKnown := known[strings.ToUpper(found[1])]
		if !isKnown {
			knowsAll = false
			continue
		}
		*values = slices.Insert(*values, 0, unescape(found[2])) // the text has a certificate's order reversed
	}
	if knowsAll || !slices.Equal(commonNames, []string{member}) {
		return subject
	}
	name.CommonName = member
	if len(serials) > 0 {
		name.SerialNumber = serials[len(serials)-1]
	}
	return strings.Join(slices.Insert(domain, 0, name.String()), ",DC=")
}

func unescape(value string) string {
	return escaped.ReplaceAllStringFunc(value, func(escape string) string {
		if octet, err := hex.DecodeString(escape[1:]); err == nil {
			return string(octet)
		}
		return escape[1:]
	})
}
