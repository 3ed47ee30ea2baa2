package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/priomq/priomq/broker"
	"github.com/priomq/priomq/internal/admin"
	"github.com/priomq/priomq/internal/logs"
	"github.com/priomq/priomq/internal/transport/dial"
)

// adminFlags say how to reach a broker's admin server.
type adminFlags struct {
	url, tokenFile string
	tls            dial.TLSFiles
}

type statusFlags struct {
	adminFlags
	disconnect    string
	limit, offset int
	json          bool
}

func newStatusCommand() *cobra.Command {
	var f statusFlags
	command := &cobra.Command{
		Use:   "status",
		Short: "Show a running broker's levels, bridges, nodes, workers and largest backlogs",
		Example: `  priomq status
  priomq status --url https://broker.example:8080 --token-file admin.token --json
  priomq status --disconnect camera-7`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) > 0 {
				return usageError{fmt.Errorf("unexpected argument %q; an address goes after --url, and a client id after --disconnect", args[0])}
			}
			return nil
		},
		RunE: func(command *cobra.Command, _ []string) error { return f.run(command) },
	}
	flags := command.Flags()
	flags.SortFlags = false
	f.addAddress(flags, "http://"+broker.DefaultConfig().Admin.Address)
	flags.IntVar(&f.limit, "limit", 20, "list at most `N` sessions, groups, and members of each")
	flags.IntVar(&f.offset, "offset", 0, "skip the first `N` sessions")
	flags.BoolVar(&f.json, "json", false, "print one JSON object in place of the tables")
	flags.StringVar(&f.disconnect, "disconnect", "", "end the connection of the client with this `ID`")
	f.addTLS(flags)
	return command
}

func (f *statusFlags) run(command *cobra.Command) error {
	if err := checkSpan(admin.Span{Offset: f.offset, Limit: f.limit}); err != nil {
		return err
	}
	client, err := f.client()
	if err != nil {
		return err
	}
	out := command.OutOrStdout()
	if command.Flags().Changed("disconnect") {
		done, err := client.Disconnect(command.Context(), f.disconnect)
		if err != nil {
			return err
		}
		return printResult(out, done, f.json)
	}
	report, err := client.Report(command.Context(), f.offset, f.limit)
	if err != nil {
		return err
	}
	return printResult(out, report, f.json)
}

func (f *adminFlags) addAddress(flags *pflag.FlagSet, defaultURL string) {
	flags.StringVar(&f.url, "url", defaultURL, "the `URL` of the broker's admin server")
	flags.StringVar(&f.tokenFile, "token-file", "", "read the admin token from this `FILE`, in place of $"+admin.TokenVariable)
}

func (f *adminFlags) addTLS(flags *pflag.FlagSet) {
	flags.StringVar(&f.tls.CA, "cafile", "", "trust the CAs in this PEM `FILE`, in place of the system's")
	flags.StringVar(&f.tls.Cert, "cert", "", "present the client certificate in this PEM `FILE`")
	flags.StringVar(&f.tls.Key, "key", "", "the PEM `FILE` with that certificate's key")
}

func (f *adminFlags) client() (c admin.Client, err error) {
	if c.URL, err = admin.ParseURL(f.url); err != nil {
		return c, usageError{fmt.Errorf("--url: %w", err)}
	}
	if f.tls != (dial.TLSFiles{}) && !strings.HasPrefix(c.URL, "https://") {
		return c, usageError{errors.New("http:// is not encrypted; use https:// in --url, or leave out --cafile, --cert and --key")}
	}
	if c.TLS, err = f.tls.Load(); err != nil {
		return c, err
	}
	if f.tokenFile != "" {
		c.Token, err = admin.ReadToken(f.tokenFile)
	} else if text := os.Getenv(admin.TokenVariable); text != "" {
		c.Token, err = admin.ParseToken(admin.TokenVariable, text)
	}
	return c, err
}

type printable interface{ Print(io.Writer) error }

func printResult(out io.Writer, result printable, asJSON bool) error {
	if !asJSON {
		return result.Print(out)
	}
	text, err := json.Marshal(result)
	if err == nil {
		_, err = fmt.Fprintln(out, logs.Printable(string(text)))
	}
	return err
}
