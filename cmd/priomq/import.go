package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/priomq/priomq/broker"
	"github.com/priomq/priomq/internal/cli/mosquitto"
	"github.com/priomq/priomq/internal/logs"
	"github.com/priomq/priomq/internal/settings/strictyaml"
	"github.com/priomq/priomq/internal/settings/textfile"
)

const maxMosquittoFile = 4 << 20

func newImportCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "import FILE",
		Short: "Print the config that behaves like a mosquitto.conf",
		Long: `Print the config that behaves like a mosquitto.conf and the files that it includes.
Standard error lists each option that is left out, and why. If that would let more
clients in, nothing is printed, and the error says what to use. No file is changed.`,
		Example: "  priomq import /etc/mosquitto/mosquitto.conf > config.yaml",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 || args[0] == "" {
				return usageError{errors.New("name one mosquitto.conf to import")}
			}
			return nil
		},
		ValidArgsFunction: completeFirstAsFile,
		RunE: func(command *cobra.Command, args []string) error {
			return importConfig(args[0], command.OutOrStdout(), command.ErrOrStderr())
		},
	}
}

func importConfig(path string, stdout, stderr io.Writer) error {
	var machine thisMachine
	var err error
	if machine.folder, err = os.Getwd(); err != nil {
		return err
	}
	if machine.name, err = os.Hostname(); err != nil {
		return err
	}
	result := mosquitto.Import(path, machine)
	for _, message := range append(result.Notes, result.Errors...) {
		fmt.Fprintln(stderr, logs.Printable(message))
	}
	if len(result.Errors) > 0 {
		return errors.New("nothing was imported")
	}
	warning, err := checkText(result.Config)
	if err != nil {
		return fmt.Errorf("nothing was imported, as priomq would refuse the result; change the option behind this key: %w", err)
	}
	if warning != nil {
		fmt.Fprintln(stderr, "priomq: warning: the new config does not pass priomq check yet:", logs.Printable(warning.Error()))
	}
	_, err = io.WriteString(stdout, result.Config)
	return err
}

// checkText is priomq check, for a config that has no file yet. What is wrong with the files and
// variables that it names is only a warning: they may be on another machine, or in a container.
func checkText(text string) (warning, err error) {
	var config broker.Config
	switch _, err := strictyaml.Decode("output", text, &config); {
	case errors.Is(err, strictyaml.ErrNotSet):
		return err, nil
	case err != nil:
		return nil, err
	}
	if err := config.Validate(); err != nil {
		return nil, err
	}
	return config.Check(io.Discard), nil
}

// thisMachine implements mosquitto.Machine.
type thisMachine struct{ folder, name string }

func (m thisMachine) Hostname() string { return m.name }

func (m thisMachine) Absolute(path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(m.folder, path)
}

func (thisMachine) Read(path string) (string, error) {
	return textfile.ReadUnchecked(path, maxMosquittoFile)
}

func (thisMachine) List(path string) (names []string, err error) {
	entries, err := os.ReadDir(path)
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	return names, err
}

func (thisMachine) Exists(path string) bool {
	_, err := os.Stat(path)
	return !errors.Is(err, os.ErrNotExist)
}

func (thisMachine) Private(path string) bool {
	file, fileErr := os.Stat(path)
	folder, folderErr := os.Stat(filepath.Dir(path))
	return fileErr != nil || folderErr != nil || file.Mode()&0o004 == 0 || folder.Mode()&0o001 == 0
}
