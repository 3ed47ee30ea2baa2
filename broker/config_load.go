package broker

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/priomq/priomq/internal/auth"
	"github.com/priomq/priomq/internal/settings/strictyaml"
	"github.com/priomq/priomq/internal/settings/textfile"
)

const (
	maxConfigFile = 4 << 20

	// none is the value that turns a setting off.
	none = "none"
)

// DefaultConfig returns the settings of a broker that is given no file.
// Priority.Default is left empty, so that it follows a change of the levels.
func DefaultConfig() Config {
	var c Config
	if err := c.complete(); err != nil {
		panic(err) // only a mistake in Config's own tags leads here
	}
	return c
}

// LoadConfig reads and validates a YAML file, and fills in the defaults.
// Relative paths count from the file's folder. Errors name the file and line.
func LoadConfig(path string) (Config, error) {
	text, err := textfile.Read(path, maxConfigFile)
	if err != nil {
		return Config{}, err
	}
	var c Config
	if c.source, err = strictyaml.Decode(path, text, &c); err != nil {
		return Config{}, err
	}
	if c, err = c.resolved(); err != nil {
		return Config{}, err
	}
	if err := c.validateAdmission(); err != nil {
		return Config{}, err
	}
	for _, file := range c.files() {
		if *file, err = locate(*file, filepath.Dir(path)); err != nil {
			return Config{}, fmt.Errorf("%s: %w", path, err)
		}
	}
	if err := c.locateSockets(filepath.Dir(path)); err != nil {
		return Config{}, fmt.Errorf("%s: %w", path, err)
	}
	return c, nil
}

// locate finds a file that a config in the folder names.
func locate(name, folder string) (string, error) {
	if rest, atHome := strings.CutPrefix(name, "~/"); atHome {
		home, err := os.UserHomeDir()
		if err != nil {
			return "", fmt.Errorf("%q: %w; write the whole path", name, err)
		}
		return filepath.Join(home, rest), nil
	}
	if name == "" || filepath.IsAbs(name) {
		return name, nil
	}
	return filepath.Join(folder, name), nil
}

// files returns the settings that name a file or a folder.
func (c *Config) files() []*string {
	files := append(append(c.Admin.TLS.files(), &c.Admin.TokenFile, &c.Log.File), c.Auth.files()...)
	if c.Storage.Path != none {
		files = append(files, &c.Storage.Path)
	}
	for i := range c.Listeners {
		files = append(append(files, c.Listeners[i].TLS.files()...), c.Listeners[i].Auth.files()...)
	}
	files = append(append(files, &c.Cluster.SecretFile), c.Cluster.TLS.files()...)
	for i := range c.Bridges {
		b := &c.Bridges[i]
		files = append(files, &b.PasswordFile, &b.ProxyPasswordFile, &b.TLS.CA, &b.TLS.Cert, &b.TLS.Key)
	}
	return files
}

// Check validates c and the files that it names, and writes the settings that a
// broker would run with to out, as YAML. It opens no port.
func (c Config) Check(out io.Writer) error {
	c, err := c.resolved()
	if err != nil {
		return err
	}
	if err := c.validateAdmission(); err != nil {
		return err
	}
	if _, err := c.readSecurity(auth.NewGate()); err != nil {
		return err
	}
	if _, err := c.readCluster(); err != nil {
		return err
	}
	if err := c.repeatedInRoute(); err != nil {
		return err
	}
	c.Bridges, c.Auth = withoutSecrets(c.Bridges), c.Auth.withoutSecrets()
	encoder := yaml.NewEncoder(out)
	encoder.SetIndent(2)
	if err := encoder.Encode(c); err != nil {
		return err
	}
	return encoder.Close()
}

// Validate is the part of Check that reads no file.
func (c Config) Validate() error {
	c, err := c.resolved()
	if err != nil {
		return err
	}
	return c.validateAdmission()
}

// complete replaces zero values with defaults.
func (c *Config) complete() error {
	unset := c.Admin.Address == ""
	given, noListeners := c.Limits, len(c.Listeners) == 0
	err := strictyaml.Complete(c, c.source)
	c.noteDefaults(given)
	if noListeners {
		c.defaultedListeners = nil
		for _, l := range c.Listeners {
			c.defaultedListeners = append(c.defaultedListeners, l.URL)
		}
	}
	if unset {
		c.defaultedAdmin = c.Admin.Address
	}
	return err
}

// resolved returns a validated copy of c in which defaults replace zero values.
// It leaves out validateAdmission, since a login hook may yet be added.
func (c Config) resolved() (Config, error) {
	c.nameSockets()
	if err := c.complete(); err != nil {
		return Config{}, err
	}
	if c.Priority.Default == "" {
		c.Priority.Default = c.Priority.Levels[len(c.Priority.Levels)-1].Name
	}
	for _, validate := range []func() error{
		c.validateListeners, c.validateTLS, c.validatePriority, c.validateLimits, c.validateAuth, c.validateAdmin, c.validateBridges, c.validateCluster,
	} {
		if err := validate(); err != nil {
			return Config{}, err
		}
	}
	return c, nil
}
