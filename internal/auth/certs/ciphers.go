package certs

import (
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"strings"
)

type suite struct {
	id   uint16
	name string // OpenSSL's
	// byDefault is true of those that crypto/tls offers unasked.
	byDefault bool
}

// suites lacks RC4, which RFC 7465 forbids.
var suites = []suite{
	{tls.TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256, "ECDHE-ECDSA-AES128-GCM-SHA256", true},
	{tls.TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256, "ECDHE-RSA-AES128-GCM-SHA256", true},
	{tls.TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384, "ECDHE-ECDSA-AES256-GCM-SHA384", true},
	{tls.TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384, "ECDHE-RSA-AES256-GCM-SHA384", true},
	{tls.TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256, "ECDHE-ECDSA-CHACHA20-POLY1305", true},
	{tls.TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256, "ECDHE-RSA-CHACHA20-POLY1305", true},
	{tls.TLS_ECDHE_ECDSA_WITH_AES_128_CBC_SHA, "ECDHE-ECDSA-AES128-SHA", true},
	{tls.TLS_ECDHE_RSA_WITH_AES_128_CBC_SHA, "ECDHE-RSA-AES128-SHA", true},
	{tls.TLS_ECDHE_ECDSA_WITH_AES_256_CBC_SHA, "ECDHE-ECDSA-AES256-SHA", true},
	{tls.TLS_ECDHE_RSA_WITH_AES_256_CBC_SHA, "ECDHE-RSA-AES256-SHA", true},
	{tls.TLS_ECDHE_ECDSA_WITH_AES_128_CBC_SHA256, "ECDHE-ECDSA-AES128-SHA256", false},
	{tls.TLS_ECDHE_RSA_WITH_AES_128_CBC_SHA256, "ECDHE-RSA-AES128-SHA256", false},
	{tls.TLS_RSA_WITH_AES_128_GCM_SHA256, "AES128-GCM-SHA256", false},
	{tls.TLS_RSA_WITH_AES_256_GCM_SHA384, "AES256-GCM-SHA384", false},
	{tls.TLS_RSA_WITH_AES_128_CBC_SHA256, "AES128-SHA256", false},
	{tls.TLS_RSA_WITH_AES_128_CBC_SHA, "AES128-SHA", false},
	{tls.TLS_RSA_WITH_AES_256_CBC_SHA, "AES256-SHA", false},
	{tls.TLS_ECDHE_RSA_WITH_3DES_EDE_CBC_SHA, "ECDHE-RSA-DES-CBC3-SHA", false},
	{tls.TLS_RSA_WITH_3DES_EDE_CBC_SHA, "DES-CBC3-SHA", false},
}

// CipherSuites reads a list of suites for TLS 1.2 and below, with colons, commas or spaces between
// them. Each has its name from OpenSSL or IANA, and DEFAULT stands for those of crypto/tls.
func CipherSuites(list string) (ids []uint16, err error) {
	for _, name := range strings.FieldsFunc(list, func(r rune) bool { return strings.ContainsRune(":, \t\n", r) }) {
		known := false
		for _, s := range suites {
			if strings.EqualFold(name, s.name) || strings.EqualFold(name, tls.CipherSuiteName(s.id)) || s.byDefault && strings.EqualFold(name, "DEFAULT") {
				if known = true; !slices.Contains(ids, s.id) {
					ids = append(ids, s.id)
				}
			}
		}
		if !known {
			return nil, fmt.Errorf("%.60q is not a suite that can be chosen; those of TLS 1.3 are always on, and below it there are DEFAULT, %s", name, suiteNames())
		}
	}
	if len(ids) == 0 {
		return nil, errors.New("it names no suite; write it like DEFAULT:AES128-SHA")
	}
	return ids, nil
}

func suiteNames() string {
	var names []string
	for _, s := range suites {
		names = append(names, s.name)
	}
	return strings.Join(names, ", ")
}
