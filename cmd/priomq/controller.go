package main

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/priomq/priomq/internal/cluster/multicast/controller"
	"github.com/priomq/priomq/internal/logs"
	"github.com/priomq/priomq/internal/settings/textfile"
)

const longestSecretFile = 4096

type controllerOptions struct {
	openFlow, api, secretFile string
	config                    controller.Config
}

func newControllerCommand() *cobra.Command {
	var o controllerOptions
	command := &cobra.Command{
		Use:   "controller --secret-file FILE",
		Short: "Run the OpenFlow controller that multicasts a cluster's busy topics",
		Long: `Control OpenFlow 1.3 switches so that they copy a busy topic to the nodes that
want it. All other traffic is switched as usual. It runs until it is interrupted.`,
		Example: `  priomq controller --secret-file cluster.secret
  priomq controller --secret-file cluster.secret --openflow 10.0.0.1:6653 --api 10.0.0.1:8090`,
		Args: func(command *cobra.Command, args []string) error {
			if err := cobra.NoArgs(command, args); err != nil {
				return usageError{err}
			}
			return nil
		},
		RunE: func(command *cobra.Command, _ []string) error { return o.run(command) },
	}
	flags := command.Flags()
	flags.StringVar(&o.secretFile, "secret-file", "", "the `FILE` that holds the cluster's secret")
	flags.StringVar(&o.openFlow, "openflow", "127.0.0.1:6653", "the `HOST:PORT` to which switches connect")
	flags.StringVar(&o.api, "api", "127.0.0.1:8090", "the `HOST:PORT` of the REST API")
	flags.TextVar(&o.config.Range, "range", netip.MustParsePrefix("239.192.0.0/22"), "the `CIDR` range of group addresses")
	flags.DurationVar(&o.config.Lease, "lease", 30*time.Second, "how long a group lives after its sender's last call")
	return command
}

func (o controllerOptions) run(command *cobra.Command) error {
	if o.secretFile == "" {
		return usageError{errors.New("--secret-file is required; give the file that the nodes have as cluster.secret_file")}
	}
	secret, err := textfile.Read(o.secretFile, longestSecretFile)
	if err != nil {
		return err
	}
	o.config.Secret, o.config.Log = strings.TrimSpace(secret), logs.New("info", "auto", command.ErrOrStderr())
	if err := o.config.Check(); err != nil {
		return usageError{err}
	}
	switches, err := net.Listen("tcp", o.openFlow)
	if err != nil {
		return fmt.Errorf("--openflow: %w", err)
	}
	defer switches.Close()
	rest, err := net.Listen("tcp", o.api)
	if err != nil {
		return fmt.Errorf("--api: %w", err)
	}
	outliveLogReader()
	o.config.Log.Info().Stringer("openflow", switches.Addr()).Stringer("api", rest.Addr()).Msg("the controller is ready")
	return controller.Run(command.Context(), o.config, switches, rest)
}
