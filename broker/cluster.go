package broker

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"strings"
	"time"

	"github.com/priomq/priomq/internal/auth/certs"
	"github.com/priomq/priomq/internal/cluster"
	"github.com/priomq/priomq/internal/cluster/handover"
	"github.com/priomq/priomq/internal/cluster/mesh"
	"github.com/priomq/priomq/internal/settings/textfile"
)

// Cluster makes this broker one node of several that act as one. It is off unless Listen is set.
type Cluster struct {
	// Name is this node's own, and names what the others keep for it.
	Name string `yaml:"name,omitempty"`
	// Tier is a word, such as edge or cloud, to which a publisher can narrow a message.
	Tier string `yaml:"tier,omitempty"`
	// Listen is the HOST:PORT on which other nodes connect.
	Listen string `yaml:"listen,omitempty"`
	// Advertise is that address as they see it, if NAT changes it.
	Advertise string `yaml:"advertise,omitempty"`
	// Peers lists some other nodes, as HOST:PORT. The rest are learnt from those.
	Peers []string `yaml:"peers,omitempty,flow"`
	// Voters names three or five nodes, on a majority of which sessions are then stored. Every node has the same list.
	Voters []string `yaml:"voters,omitempty,flow"`
	// SecretFile holds the secret that all nodes share. It is required unless TLS has a ClientCA.
	SecretFile string `yaml:"secret_file,omitempty"`
	TLS        TLS    `yaml:"tls,omitempty"`
	// ForgetAfter is how long messages are kept for a node that is away.
	ForgetAfter time.Duration `yaml:"forget_after" default:"168h"`
	// Multicast is off if nil.
	Multicast *Multicast `yaml:"multicast,omitempty"`
}

func (c Config) validateCluster() error {
	if key, err := c.Cluster.validate(); err != nil {
		return c.source.Errorf("cluster."+key, "%w", err)
	}
	if err := c.validateVoters(); err != nil {
		return err
	}
	return c.validateMulticast()
}

func validateAddress(address string, needsHost bool) error {
	if host, port, err := net.SplitHostPort(address); err != nil || !validPort(port) || needsHost && host == "" || strings.ContainsAny(host, "/@") {
		return fmt.Errorf("%.80q is not an address; write a host and a port, as in edge-2.example:6222", address)
	}
	return nil
}

// validate returns the first mistake, and the key that holds it.
func (c Cluster) validate() (key string, err error) {
	switch {
	case c.Tier != "" && validateName(c.Tier) != nil:
		return "tier", validateName(c.Tier)
	case c.Listen == "" && (len(c.Peers) > 0 || c.SecretFile+c.Advertise != "" || c.TLS != TLS{}):
		return "listen", errors.New("a node needs an address for the others to connect to, as in 0.0.0.0:6222")
	case c.Listen == "":
		return "", nil
	case validateName(c.Name) != nil:
		return "name", validateName(c.Name)
	case validateAddress(c.Listen, false) != nil:
		return "listen", validateAddress(c.Listen, false)
	case c.Advertise != "" && validateAddress(c.Advertise, true) != nil:
		return "advertise", validateAddress(c.Advertise, true)
	case c.TLS != TLS{} && (c.TLS.Cert == "" || c.TLS.Key == ""):
		return "tls", errors.New(`it needs a certificate and its key; write "tls: {cert: node.crt, key: node.key, client_ca: ca.crt}"`)
	case c.ForgetAfter < time.Second:
		return "forget_after", fmt.Errorf("%v is too short; use 1s or more, as in 168h", c.ForgetAfter)
	case c.SecretFile == "" && c.TLS.ClientCA == "":
		return "secret_file", errors.New(`anyone could join; make a secret with "openssl rand -hex 32 > cluster.secret" and give it to every node, or set tls.client_ca`)
	}
	for i, peer := range c.Peers {
		if err := validateAddress(peer, true); err != nil {
			return fmt.Sprintf("peers[%d]", i), err
		}
	}
	return "", nil
}

func (c Config) readCluster() (network mesh.Network, err error) {
	config := c.Cluster
	network = mesh.Network{Listen: config.Listen, Advertise: config.Advertise, Peers: config.Peers}
	if config.SecretFile != "" {
		text, err := textfile.Read(config.SecretFile, 4<<10)
		if network.Secret = strings.TrimSpace(text); err == nil && network.Secret == "" {
			err = fmt.Errorf(`%s is empty; fill it with "openssl rand -hex 32"`, config.SecretFile)
		}
		if err != nil {
			return network, c.source.Errorf("cluster.secret_file", "%w", err)
		}
	}
	if config.TLS != (TLS{}) {
		if network.TLS, err = config.TLS.readMutual(); err != nil {
			return network, c.source.Errorf("cluster.tls", "%w", err)
		}
	}
	return network, nil
}

// readMutual returns a config for both ends of a connection between nodes. Those learn
// each other's addresses as they go, so the authority vouches for a node, not its host name.
// With no authority, all nodes share one certificate.
func (t TLS) readMutual() (*tls.Config, error) {
	config, _, err := t.read()
	if err != nil {
		return nil, err
	}
	roots := config.ClientCAs
	if roots == nil {
		roots = x509.NewCertPool()
		roots.AddCert(config.Certificates[0].Leaf)
	}
	config.ClientAuth, config.ClientCAs, config.DynamicRecordSizingDisabled = tls.RequireAnyClientCert, nil, false
	config.InsecureSkipVerify = true // VerifyConnection takes its place
	config.VerifyConnection = func(state tls.ConnectionState) error {
		_, err := certs.Verify(state.PeerCertificates, roots, x509.ExtKeyUsageServerAuth)
		return err
	}
	return config, nil
}

// listenCluster comes before the store is read, which the router does differently in a cluster.
func (b *Broker) listenCluster() error {
	config := b.config.Cluster
	if config.Listen == "" {
		b.router.Groups().Place(config.Tier, nil)
		return nil
	}
	network, err := b.config.readCluster()
	if err != nil {
		return err
	}
	// NATS would only log why it cannot.
	probe, err := net.Listen("tcp", config.Listen)
	if err != nil {
		return b.config.listenError("cluster.listen", "cluster", config.Listen, err)
	}
	_ = probe.Close()
	shortcut, err := b.openMulticast(network)
	if err != nil {
		return err
	}
	b.node, err = mesh.New(mesh.Options{
		Name: config.Name, Tier: config.Tier, Network: network, Remember: config.ForgetAfter, Router: b.router, Ledger: b.ledger, Log: b.log,
		Shortcut: shortcut, Replicates: len(config.Voters) > 0, PacketMemory: b.packetMemory,
	})
	if err != nil {
		return b.config.source.Errorf("cluster", "%w", err)
	}
	return nil
}

func (b *Broker) joinCluster() error {
	if len(b.config.Cluster.Voters) > 0 {
		if err := b.joinReplicated(); err != nil {
			return err
		}
	} else if b.node != nil {
		directory := handover.New(b.node, b.router, b.ledger, b.log)
		b.directory = directory
		if err := b.node.Join(directory); err != nil {
			return err
		}
	}
	for _, id := range b.router.Retire(cluster.SessionPrefix) {
		b.log.Warn().Str("session", id).Msg("messages wait for a node that this config cannot reach; they are kept for a week")
	}
	return nil
}
