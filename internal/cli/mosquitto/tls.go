package mosquitto

import (
	"cmp"
	"crypto/tls"
	"regexp"
	"slices"
	"strings"

	"github.com/priomq/priomq/internal/auth/certs"
)

var tlsVersions = map[string]string{"tlsv1": "1.0", "tlsv1.1": "1.1", "tlsv1.2": "1.2", "tlsv1.3": "1.3"}

// convertTLS reports whether a certificate logs the listener's clients in.
func (im *importer) convertTLS(s *section, m mapping) (namesUser bool) {
	cert, key, required := s.find("certfile"), s.find("keyfile"), s.use("require_certificate")
	naming := s.find("use_subject_as_username")
	if identity := s.find("use_identity_as_username"); identity.isOn() {
		if naming.isOn() {
			naming.omit("use_identity_as_username wins over it")
		}
		naming = identity
	}
	for _, l := range []*line{s.find("use_subject_as_username"), s.find("use_identity_as_username")} {
		if l.isOff() {
			l.used = true
		}
	}
	switch {
	case (cert == nil) != (key == nil):
		im.fail(cmp.Or(cert, key), "TLS needs both certfile and keyfile on this listener; add the other")
		return false
	case cert == nil && required.isOn():
		im.fail(required, "this listener has no certfile and keyfile, so it could ask for no certificate; add them after its listener line, in the same file")
		return false
	case cert == nil && naming.isOn() && s.find("enable_proxy_protocol") != nil:
		im.fail(naming, "priomq takes no name from a PROXY header; let the proxy pass TLS through, and add certfile, keyfile and require_certificate")
		return false
	case cert == nil:
		return false
	}
	im.setFile(m, "cert", cert)
	im.setFile(m, "key", key)
	if required.isOn() {
		im.convertClientCertificates(s, m, required, naming)
	} else {
		if naming.isOn() {
			im.fail(naming, "without require_certificate Mosquitto lets nobody in here; add \"require_certificate true\", or remove this line")
		}
		// As client_ca, these would let in whoever has a certificate from them.
		file := s.find("cafile")
		folder, _ := im.authorityFolder(s)
		if im.setFile(m, "chain", cmp.Or(file, folder)); file != nil && folder != nil {
			folder.omit("the chain is completed from cafile alone")
		}
	}
	if l := s.find("tls_version"); l != nil {
		m.set("min_version", tlsVersions[l.word()], l)
	}
	if l := s.find("ciphers"); l != nil {
		im.convertCiphers(l, m)
	}
	return naming.isOn()
}

func (im *importer) convertClientCertificates(s *section, m mapping, required, naming *line) {
	im.convertAuthorities(s, m, required)
	im.setFile(m, "crl", s.find("crlfile"))
	m.set("require_certificate", true, required)
	switch {
	case !naming.isOn():
		m.explain("user_from", "none", "the certificate alone logs nobody in")
	case naming.name == "use_identity_as_username":
		m.set("user_from", "first_common_name", naming)
	default:
		m.set("user_from", "subject", naming)
	}
	if s.find("protocol").word() == "websockets" && len(s.all("websockets_origin")) == 0 {
		required.remark("web pages from another host can connect only if you list them under origins")
	}
}

func (im *importer) convertCiphers(l *line, m mapping) {
	names, unknown := selectSuites(l.value)
	if len(names) == 0 {
		im.fail(l, "priomq has none of these suites; add one such as ECDHE-RSA-AES128-GCM-SHA256, or remove the line")
		return
	}
	if len(unknown) > 0 {
		l.remark("priomq lacks %.400s", strings.Join(unknown, ", "))
	}
	m.set("ciphers", strings.Join(names, ":"), l)
}

// suiteGroups matches the IANA names of the suites that each of OpenSSL's keywords stands for.
var suiteGroups = map[string]string{
	"ALL": ".", "DEFAULT": ".", "HIGH": "AES|CHACHA", "MEDIUM": "3DES", "3DES": "3DES",
	"ECDH": "ECDHE", "ECDHE": "ECDHE", "EECDH": "ECDHE", "kECDHE": "ECDHE", "kEECDH": "ECDHE",
	"RSA": "TLS_RSA", "kRSA": "TLS_RSA", "aRSA": "_RSA", "ECDSA": "ECDSA", "aECDSA": "ECDSA",
	"AES": "AES", "AES128": "AES_128", "AES256": "AES_256", "AESGCM": "GCM", "CHACHA20": "CHACHA20", "CBC": "CBC",
	"SHA": "SHA$", "SHA1": "SHA$", "SHA256": "CBC_SHA256", "SHA384": "CBC_SHA384",
	"SSLv3": "TLS_RSA.*SHA$", "TLSv1": "ECDHE.*SHA$", "TLSv1.0": "ECDHE.*SHA$", "TLSv1.2": "SHA256|SHA384",
}

// selectSuites evaluates an OpenSSL cipher list. A keyword adds only suites that
// priomq offers by default, so a weak one is on only if the list names it.
func selectSuites(list string) (chosen, unknown []string) {
	defaults := suitesNamed("DEFAULT")
	var banned []string
	for _, term := range strings.FieldsFunc(list, func(r rune) bool { return strings.ContainsRune(":,;"+blanks, r) }) {
		term, _, _ = strings.Cut(term, "@") // @STRENGTH and @SECLEVEL select nothing
		switch {
		case term == "" || term[0] == '+': // only reorders
		case term[0] == '!':
			banned = append(banned, term[1:])
		case term[0] == '-':
			chosen = slices.DeleteFunc(chosen, selects(term[1:]))
		default:
			found := slices.DeleteFunc(slices.Clone(defaults), func(name string) bool { return !selects(term)(name) })
			if len(found) == 0 {
				found = suitesNamed(term)
			}
			if len(found) == 0 {
				unknown = append(unknown, term)
			}
			chosen = append(chosen, slices.DeleteFunc(found, func(name string) bool { return slices.Contains(chosen, name) })...)
		}
	}
	for _, term := range banned {
		chosen = slices.DeleteFunc(chosen, selects(term))
	}
	return chosen, unknown
}

// selects returns the test for a suite's name, or for keywords joined by +, all of which must hold.
func selects(term string) func(name string) bool {
	return func(name string) bool {
		for part := range strings.SplitSeq(term, "+") {
			if pattern, isKeyword := suiteGroups[part]; isKeyword && !regexp.MustCompile(pattern).MatchString(name) ||
				!isKeyword && !slices.Contains(suitesNamed(part), name) {
				return false
			}
		}
		return true
	}
}

func suitesNamed(name string) (ianaNames []string) {
	ids, _ := certs.CipherSuites(name) // none, if priomq lacks it
	for _, id := range ids {
		ianaNames = append(ianaNames, tls.CipherSuiteName(id))
	}
	return ianaNames
}
