package broker

import (
	"cmp"
	"fmt"
	"hash/crc32"
	"os"
	"slices"

	"github.com/priomq/priomq/internal/bridge"
	"github.com/priomq/priomq/internal/transport/link"
)

func (b Bridge) remote() bridge.Remote {
	return bridge.Remote{
		URL: b.URL, ClientID: cmp.Or(b.ClientID, b.defaultClientID()), Username: b.Username, PasswordFile: b.PasswordFile,
		Password: b.Password, TLS: b.TLS.settings(), Proxy: bridge.Proxy{URL: b.Proxy, PasswordFile: b.ProxyPasswordFile},
		Rate: int64(b.Rate), KeepAlive: b.KeepAlive,
		Version: bridgeProtocols[b.Protocol], CleanSession: b.CleanSession, ClearRetain: !*b.Retain, StateTopic: b.StateTopic,
		NoAliases: !*b.TopicAliases, Messages: link.NewMessageCap(b.MaxMessages),
	}
}

// defaultClientID stays the same over restarts, and differs between sites that are
// cloned from one image, as long as their logins or prefixes do.
func (b Bridge) defaultClientID() string {
	host, _ := os.Hostname()
	site := b.Username + "\x00" + slices.Concat(b.Out, b.In)[0].Prefix
	return fmt.Sprintf("priomq-%s-%s-%08x", host, b.Name, crc32.ChecksumIEEE([]byte(site)))
}

func routes(topics []BridgeTopic) (routes []bridge.Route) {
	for _, t := range topics {
		routes = append(routes, bridge.Route{Filter: t.filter(), Prefix: t.Prefix, LocalPrefix: t.LocalPrefix, QoS: byte(*t.QoS)})
	}
	return routes
}

func (c Config) checkBridgeFiles() error {
	for i, config := range c.Bridges {
		if err := config.remote().Check(); err != nil {
			return c.source.Errorf(fmt.Sprintf("bridges[%d]", i), "%w", err)
		}
	}
	return nil
}

func (b *Broker) newBridge(config Bridge) (*bridge.Bridge, error) {
	return bridge.New(bridge.Options{
		Name: config.Name, Remote: config.remote(), Out: routes(config.Out), In: routes(config.In), Express: config.Express,
		Router: b.router, Ledger: b.ledger, Classifier: b.classifier.Load, MaxPacket: int(b.config.Limits.MaxPacket), Log: b.log,
		PacketMemory: b.packetMemory,
	})
}
