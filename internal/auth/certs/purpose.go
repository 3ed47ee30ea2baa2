package certs

import (
	"crypto/x509"
	"encoding/asn1"
	"fmt"
)

// netscapeType is the extension with which older tools mark a certificate as a client's or a server's.
var netscapeType = asn1.ObjectIdentifier{2, 16, 840, 1, 113730, 1, 1}

// FitForClient refuses a certificate that its authority has issued for another purpose, as
// OpenSSL does. crypto/x509 looks at the extended key usage alone.
func FitForClient(c *x509.Certificate) error {
	if c.KeyUsage != 0 && c.KeyUsage&(x509.KeyUsageDigitalSignature|x509.KeyUsageKeyAgreement) == 0 {
		return fmt.Errorf("the certificate %.80q is not a client's; issue one whose keyUsage has digitalSignature", c.Subject)
	}
	for _, extension := range c.Extensions {
		if !extension.Id.Equal(netscapeType) {
			continue
		}
		const sslClient = 0
		var types asn1.BitString
		if _, err := asn1.Unmarshal(extension.Value, &types); err != nil || types.At(sslClient) == 0 {
			return fmt.Errorf("the certificate %.80q is not a client's; issue one whose nsCertType is client", c.Subject)
		}
	}
	return nil
}
