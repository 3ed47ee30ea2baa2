package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/priomq/priomq/broker"
)

func serve(command *cobra.Command, _ []string) error {
	hangUps := make(chan os.Signal, 1)
	signal.Notify(hangUps, syscall.SIGHUP) // first, or one during a long start would end the process
	defer signal.Stop(hangUps)
	outliveLogReader()

	config, err := loadConfig(command)
	if err != nil {
		return err
	}
	config.Log.Output = command.ErrOrStderr()
	b, err := broker.New(config)
	if err != nil {
		return err
	}
	boundGarbage(int64(b.Limits().QueueMemory))
	ctx, cancel := context.WithCancel(command.Context())
	defer cancel()
	go func() {
		for {
			select {
			case <-ctx.Done():
				return
			case <-hangUps:
			}
			b.ReloadFrom(func() (broker.Config, error) { return loadConfig(command) })
		}
	}()
	return b.Run(ctx)
}
