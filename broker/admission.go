package broker

import "errors"

// checkAdmission is validateAdmission for a broker, which may have a hook as its way to log in.
func (b *Broker) checkAdmission(c Config) error {
	if b.engine.HooksLogIn() {
		return nil
	}
	return c.validateAdmission()
}

// reviewLogins precedes serving, when the hooks are known. It ends a broker with a listener that nobody could log in to.
func (b *Broker) reviewLogins() error {
	b.reloading.Lock()
	config := b.inForce
	b.reloading.Unlock()
	err := b.checkAdmission(config)
	if err == nil {
		b.warnOfDoors(config)
		return nil
	}
	// "go b.Run(ctx)" would lose the error.
	b.log.Error().Err(err).Msg("priomq does not start; if a hook is to check logins, add it before Run")
	b.endBridges()
	return errors.Join(err, b.end(false))
}
