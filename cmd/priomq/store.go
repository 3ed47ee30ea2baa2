package main

import (
	"errors"
	"fmt"
	"net"
	"os"

	"github.com/spf13/cobra"

	"github.com/priomq/priomq/broker"
	"github.com/priomq/priomq/internal/admin"
	"github.com/priomq/priomq/internal/cli/upkeep"
	"github.com/priomq/priomq/internal/store"
)

// none turns off storage or the admin server.
const none = "none"

func newStoreCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "store",
		Short: "Back up, check, repair or compact the data on disk",
		Example: `  priomq store backup -c config.yaml backup.db
  priomq store check -c config.yaml`,
		Args: noArguments,
		RunE: func(*cobra.Command, []string) error {
			return usageError{errors.New("name what to do: backup, check, repair or compact")}
		},
		SuggestionsMinimumDistance: 2,
	}
	command.AddCommand(
		newBackupCommand(),
		newUpkeepCommand("check", "List what is damaged in the store of a stopped broker", upkeep.AndReplica(upkeep.Check, upkeep.Check)),
		newUpkeepCommand("repair", "Save all that is sound in the store of a stopped broker, and keep the old file", upkeep.AndReplica(upkeep.Repair, upkeep.RepairReplica)),
		newUpkeepCommand("compact", "Give the free room in the store of a stopped broker back to the disk", upkeep.AndReplica(upkeep.Compact, upkeep.Compact)),
	)
	return command
}

func newUpkeepCommand(name, short string, work upkeep.Work) *cobra.Command {
	command := &cobra.Command{
		Use: name, Short: short, Args: noArguments,
		RunE: func(command *cobra.Command, _ []string) error {
			_, options, err := loadStore(command)
			if err != nil {
				return err
			}
			return work(options, command.OutOrStdout())
		},
	}
	addConfigFlag(command)
	return command
}

func loadStore(command *cobra.Command) (config broker.Config, options store.Options, err error) {
	if config, err = loadConfig(command); err != nil {
		return config, options, err
	}
	if options.Folder = config.Storage.Path; options.Folder == none {
		return config, options, errors.New("storage.path is none, so there is no store")
	}
	for _, level := range config.Priority.Levels {
		options.Levels = append(options.Levels, level.Name)
	}
	return config, options, nil
}

func newBackupCommand() *cobra.Command {
	var f adminFlags
	command := &cobra.Command{
		Use:   "backup FILE",
		Short: "Write a consistent copy of the store, also while the broker runs",
		Long: `Write a consistent copy of the store to FILE, or with - to standard output.
Run it as the broker's user, or give it the admin token.`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 || args[0] == "" {
				return usageError{errors.New("name one file to write the backup to")}
			}
			return nil
		},
		ValidArgsFunction: completeFirstAsFile,
		RunE: func(command *cobra.Command, args []string) error {
			config, options, err := loadStore(command)
			if err != nil {
				return err
			}
			if len(config.Cluster.Voters) > 0 {
				fmt.Fprintln(command.ErrOrStderr(), "a backup leaves out the replicated sessions and their messages, which every node of the cluster holds")
			}
			source := upkeep.Source{Store: options, Remote: f.url != "", Admin: func() (admin.Client, error) { return f.clientOf(config.Admin) }}
			if args[0] == "-" {
				return source.Stream(command.Context(), command.OutOrStdout())
			}
			return upkeep.Backup(command.Context(), source, args[0], command.OutOrStdout())
		},
	}
	addConfigFlag(command)
	command.Flags().SortFlags = false
	f.addAddress(command.Flags(), "")
	f.addTLS(command.Flags())
	return command
}

// clientOf takes from the config what the flags leave open. A URL that was given may be
// another broker's, and does not get this one's token.
func (f *adminFlags) clientOf(config broker.Admin) (admin.Client, error) {
	if f.url != "" {
		return f.client()
	}
	host, port, err := net.SplitHostPort(config.Address)
	if err != nil {
		return admin.Client{}, fmt.Errorf("admin.address is %s", config.Address)
	}
	if host == "" || net.ParseIP(host).IsUnspecified() {
		host = "127.0.0.1"
	}
	if f.url = "http://" + net.JoinHostPort(host, port); config.TLS.Cert != "" {
		f.url = "https://" + net.JoinHostPort(host, port)
	}
	if f.tokenFile == "" && os.Getenv(admin.TokenVariable) == "" {
		f.tokenFile = config.TokenFile
	}
	return f.client()
}
