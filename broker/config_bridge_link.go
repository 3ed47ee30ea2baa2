package broker

import (
	"errors"
	"fmt"
	"math"
	"net"
	"regexp"
	"slices"

	"github.com/priomq/priomq/internal/transport/dial"
)

var hostName = regexp.MustCompile(`^[A-Za-z0-9._-]{1,253}$`)

func (t BridgeTLS) settings() dial.TLS {
	return dial.TLS{
		TLSFiles:   dial.TLSFiles{CA: t.CA, Cert: t.Cert, Key: t.Key},
		ServerName: t.ServerName, ALPN: t.ALPN, AllowCommonName: t.AllowCommonName,
	}
}

// validateLink checks the keys that say how the far broker is reached.
func (b Bridge) validateLink() (key string, err error) {
	switch name := b.TLS.ServerName; {
	case name != "" && !hostName.MatchString(name) && net.ParseIP(name) == nil:
		return "tls.server_name", fmt.Errorf("%.80q is not a host name or an address; leave out any scheme and port", name)
	case len(b.TLS.ALPN) > math.MaxUint8:
		return "tls.alpn", errors.New("it is too long; use one protocol name of up to 255 bytes")
	case b.Proxy == "" && b.ProxyPasswordFile == "":
		return "", nil
	case b.Proxy == "":
		return "proxy_password_file", errors.New("there is no proxy; set proxy, or remove this key")
	}
	proxy, err := dial.ParseProxy(b.Proxy)
	if err != nil {
		return "proxy", err
	}
	if _, has := proxy.User.Password(); b.ProxyPasswordFile != "" && (has || proxy.User.Username() == "") {
		return "proxy_password_file", errors.New("it needs a user name and no password in proxy, as in http://user@host:3128")
	}
	return "", nil
}

// withoutSecrets returns valid bridges as they may be printed.
func withoutSecrets(bridges []Bridge) []Bridge {
	bridges = slices.Clone(bridges)
	for i, b := range bridges {
		if b.Password != "" {
			bridges[i].Password = "xxxxx"
		}
		if proxy, err := dial.ParseProxy(b.Proxy); err == nil {
			bridges[i].Proxy = proxy.Redacted()
		}
	}
	return bridges
}
