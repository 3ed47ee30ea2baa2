package broker

import (
	"cmp"
	"slices"

	"github.com/priomq/priomq/internal/settings/strictyaml"
)

// Reload reads the certificates, passwords, keys and access rules again, and takes
// from config all of Auth, all of Priority but its Levels, each listener's
// TLS, Auth, Origins, ProxyProtocol and TrustedProxies, Admin's TokenFile and TLS, and Bridges.
// Clients that are still allowed stay connected, as do unchanged bridges.
// Other changes, and settings that
// depend on new Levels, are named in the log and need a restart. After an error
// nothing has changed, but that Log.File is reopened.
func (b *Broker) Reload(config Config) error {
	b.reloading.Lock()
	defer b.reloading.Unlock()
	b.reopenLog()
	wanted, err := config.resolved()
	if err != nil {
		return err
	}
	next, err := b.inForce.with(wanted).resolved()
	if err != nil {
		return err
	}
	if err := cmp.Or(b.checkAdmission(wanted), b.checkAdmission(next)); err != nil {
		return err
	}
	security, err := next.readSecurity(b.gate)
	if err != nil {
		return err
	}
	b.inForce = next
	b.apply(next, security)
	b.warnOfDoors(next)
	if err := b.setBridges(next); err != nil { // validation leaves no known cause
		b.log.Error().Err(err).Msg("a bridge cannot start; the next reload tries again")
	}
	if keys := strictyaml.Differences(next, wanted); len(keys) > 0 {
		b.log.Warn().Strs("keys", keys).Msg("these keys have changed, and need a restart")
	}
	b.log.Info().Msg("settings reloaded")
	return nil
}

// ReloadFrom is Reload for a signal handler: it takes the settings from load, and reports any
// failure in the log. Log.File is reopened even if load fails.
func (b *Broker) ReloadFrom(load func() (Config, error)) {
	config, err := load()
	if err == nil {
		err = b.Reload(config)
	} else {
		b.reopenLog()
	}
	if err != nil {
		b.log.Error().Err(err).Msg("cannot reload, so the old settings stay")
	}
}

// with returns c with those settings of wanted that can change while a broker runs.
func (c Config) with(wanted Config) Config {
	old := c
	c.Auth, c.Priority, c.Bridges, c.source = wanted.Auth, wanted.Priority, wanted.Bridges, wanted.source
	c.Priority.Levels = old.Priority.Levels
	if !slices.EqualFunc(old.Priority.Levels, wanted.Priority.Levels, func(a, b Level) bool { return a.Name == b.Name }) {
		c.Priority.Default = old.Priority.Default // unless set it is the last of the new levels, which may be urgent now
	}
	if _, err := c.classifier(); err != nil { // wanted is valid, so it names a level that only a restart brings
		c.Priority, c.Auth.MaxLevel, c.Auth.Users = old.Priority, old.Auth.MaxLevel, old.Auth.Users
	}
	c.Admin = c.Admin.with(wanted.Admin)
	c.Listeners = slices.Clone(c.Listeners)
	unmatched := slices.Clone(wanted.Listeners)
	for i, running := range c.Listeners {
		if j := slices.IndexFunc(unmatched, func(l Listener) bool { return l.URL == running.URL && l.IPVersion == running.IPVersion }); j >= 0 {
			c.Listeners[i].TLS, c.Listeners[i].Auth, c.Listeners[i].Origins = unmatched[j].TLS, unmatched[j].Auth, unmatched[j].Origins
			c.Listeners[i].ProxyProtocol, c.Listeners[i].TrustedProxies = unmatched[j].ProxyProtocol, unmatched[j].TrustedProxies
			unmatched = slices.Delete(unmatched, j, j+1)
		} else if slices.ContainsFunc(wanted.Listeners, func(l Listener) bool { return l.Auth != ListenerAuth{} }) {
			c.Listeners[i].Auth = old.keptAuth(running) // the new common settings may not be meant for it
		}
	}
	return c
}
