package broker

import "github.com/priomq/priomq/internal/logs"

func (b *Broker) openLog() (err error) {
	config := b.config.Log
	if config.File != "" {
		if b.logFile, err = logs.OpenFile(config.File); err != nil {
			return b.config.source.Errorf("log.file", "%w; name a file in a folder that exists, and that priomq may write to", err)
		}
		config.Output = b.logFile
	}
	b.log, b.startupLog = logs.NewHeld(config.Level, config.Format, config.Output)
	if !config.ReadyFirst {
		b.startupLog.Release()
	}
	return nil
}

func (b *Broker) reopenLog() {
	if b.logFile == nil {
		return
	}
	if err := b.logFile.Reopen(); err != nil {
		b.log.Error().Err(err).Msg("cannot reopen log.file, so the log goes on in the old file")
	}
}

func (b *Broker) closeLog() {
	b.startupLog.Release()
	if b.logFile != nil {
		b.logFile.Close()
	}
}
