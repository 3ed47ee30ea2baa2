package certs

import (
	"crypto/x509"
	"encoding/asn1"
	"fmt"
	"slices"
	"strings"
)

// attributeNames are OpenSSL's short ones.
var attributeNames = map[string]string{
	"2.5.4.3": "CN", "2.5.4.4": "SN", "2.5.4.5": "serialNumber", "2.5.4.6": "C", "2.5.4.7": "L", "2.5.4.8": "ST",
	"2.5.4.9": "street", "2.5.4.10": "O", "2.5.4.11": "OU", "2.5.4.12": "title", "2.5.4.13": "description",
	"2.5.4.15": "businessCategory", "2.5.4.17": "postalCode", "2.5.4.41": "name", "2.5.4.42": "GN", "2.5.4.43": "initials",
	"2.5.4.44": "generationQualifier", "2.5.4.46": "dnQualifier", "2.5.4.65": "pseudonym", "2.5.4.72": "role",
	"2.5.4.97": "organizationIdentifier", "1.2.840.113549.1.9.1": "emailAddress", "1.2.840.113549.1.9.2": "unstructuredName",
	"0.9.2342.19200300.100.1.1": "UID", "0.9.2342.19200300.100.1.25": "DC",
}

// CommonName returns the last Common Name of a certificate's subject, or "".
func CommonName(c *x509.Certificate) string { return c.Subject.CommonName }

// FirstCommonName returns the first, which is the one that Mosquitto takes.
func FirstCommonName(c *x509.Certificate) string {
	for _, attribute := range c.Subject.Names {
		if name, ok := attribute.Value.(string); ok && attributeNames[attribute.Type.String()] == "CN" {
			return name
		}
	}
	return ""
}

// attributeSET is one part of a name. The end of its own name tells encoding/asn1 that it is a set.
type attributeSET []struct {
	Type  asn1.ObjectIdentifier
	Value asn1.RawValue
}

// Subject returns a certificate's subject as "openssl x509 -nameopt RFC2253" prints it, which is
// how Mosquitto's ACL files have it. pkix.Name's String has another order, and other names.
func Subject(c *x509.Certificate) string {
	var sets []attributeSET
	if _, err := asn1.Unmarshal(c.RawSubject, &sets); err != nil {
		return ""
	}
	var parts []string
	for _, set := range slices.Backward(sets) {
		var pairs []string
		for _, attribute := range slices.Backward(set) {
			var text string
			name, known := attributeNames[attribute.Type.String()]
			if _, err := asn1.Unmarshal(attribute.Value.FullBytes, &text); err == nil && known {
				pairs = append(pairs, name+"="+escape(text))
			} else {
				pairs = append(pairs, fmt.Sprintf("%s=#%X", attribute.Type, attribute.Value.FullBytes))
			}
		}
		parts = append(parts, strings.Join(pairs, "+"))
	}
	return strings.Join(parts, ",")
}

func escape(value string) string {
	var out strings.Builder
	for i, b := range []byte(value) {
		switch {
		case b < ' ' || b > '~':
			fmt.Fprintf(&out, `\%02X`, b)
		case strings.IndexByte(`,+"\<>;`, b) >= 0, b == '#' && i == 0, b == ' ' && (i == 0 || i == len(value)-1):
			out.Write([]byte{'\\', b})
		default:
			out.WriteByte(b)
		}
	}
	return out.String()
}
