package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/priomq/priomq/broker"
	"github.com/priomq/priomq/internal/logs"
	"github.com/priomq/priomq/internal/store"
)

const configFlag = "config"

func newCheckCommand() *cobra.Command {
	check := &cobra.Command{
		Use:   "check",
		Short: "Validate a config file and print the effective settings",
		Long: `Validate a config file and print the settings that the broker would run with,
defaults included. It opens no port, so it can run beside a live broker.
It warns of a rule that can never match, or that another rule hides.`,
		Args: noArguments,
		RunE: func(command *cobra.Command, _ []string) error {
			config, err := loadConfig(command)
			if err != nil {
				return err
			}
			if err := config.Check(command.OutOrStdout()); err != nil {
				return err
			}
			warnings := config.Warnings()
			if config.Storage.Path != none {
				// Only a warning: the broker starts all the same, and may run as another user.
				warnings = append(warnings, store.CheckWritable(config.Storage.Path))
			}
			for _, warning := range warnings {
				if warning != nil {
					fmt.Fprintln(command.ErrOrStderr(), "priomq: warning:", logs.Printable(warning.Error()))
				}
			}
			return nil
		},
	}
	addConfigFlag(check)
	return check
}

func addConfigFlag(command *cobra.Command) {
	command.Flags().StringP(configFlag, "c", "", "read the settings from this YAML `FILE`")
}

func loadConfig(command *cobra.Command) (broker.Config, error) {
	flag := command.Flag(configFlag)
	if !flag.Changed {
		return broker.DefaultConfig(), nil
	}
	path := flag.Value.String()
	if path == "" {
		// Most likely an unset shell variable; the defaults would hide that.
		return broker.Config{}, usageError{errors.New("--config is empty; give it a file, or leave it out for the defaults")}
	}
	return broker.LoadConfig(path)
}
