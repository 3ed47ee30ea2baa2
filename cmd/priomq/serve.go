package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/priomq/priomq/broker"
)

const portFlag = "port"

// loadServedConfig is loadConfig with --port, which holds after a reload too.
func loadServedConfig(command *cobra.Command) (broker.Config, error) {
	config, err := loadConfig(command)
	if err != nil || !command.Flags().Changed(portFlag) {
		return config, err
	}
	port, _ := command.Flags().GetUint16(portFlag) // that is its type
	if config, err = config.WithPort(port); err != nil {
		return config, usageError{fmt.Errorf("--port: %w", err)}
	}
	return config, nil
}

func serve(command *cobra.Command, _ []string) error {
	hangUps := make(chan os.Signal, 1)
	signal.Notify(hangUps, syscall.SIGHUP) // first, or one during a long start would end the process
	defer signal.Stop(hangUps)
	outliveLogReader()

	config, err := loadServedConfig(command)
	if err != nil {
		return err
	}
	config.Log.Output, config.Log.ReadyFirst = command.ErrOrStderr(), true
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
			b.ReloadFrom(func() (broker.Config, error) { return loadServedConfig(command) })
		}
	}()
	return b.Run(ctx)
}
