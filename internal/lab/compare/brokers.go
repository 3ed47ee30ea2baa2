package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
)

const (
	priomq    = "priomq"
	mosquitto = "mosquitto"
	mochi     = "mochi"
)

// Settings for priomq. The store is made beside the configuration file.
const (
	inMemory = "storage: {path: none}\n"
	onDisk   = "storage: {path: data}\n"
)

// "user root" only keeps Mosquitto from changing user, which would cancel its death with this process.
const mosquittoConfig = `user root
allow_anonymous true
set_tcp_nodelay true
max_queued_messages 0
max_queued_bytes 0
max_inflight_messages %d
`

// errNoListener leaves a trial out, and is no failure.
var errNoListener = errors.New("the broker's command names no port for this transport")

// launch is how a broker starts. configFile in its command stands for a file that holds config.
type launch struct {
	command []string
	config  string
}

const configFile = "{config}"

func brokerSetup(o options, broker string, at site) (launch, error) {
	switch broker {
	case priomq:
		return launch{[]string{o.priomq, "-c", configFile}, priomqSettings(o, at)}, nil
	case mosquitto:
		return launch{[]string{mosquittoProgram(), "-c", configFile}, mosquittoSettings(o, at)}, nil
	case mochi:
		order := mochiOrder{Listeners: map[transport]string{}, Cert: o.server.CertFile, Key: o.server.KeyFile}
		for _, t := range at.transports() {
			order.Listeners[t] = address(at.bindIP, at.ports[t])
		}
		command, err := selfCommand("-mochi", order)
		return launch{command: command}, err
	}
	return o.others[broker].fill(o, at)
}

// selfCommand runs this program in one of its internal modes.
func selfCommand(mode string, order any) ([]string, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	encoded, err := json.Marshal(order)
	return []string{self, mode, string(encoded)}, err
}

func priomqSettings(o options, at site) string {
	config := "auth: {anonymous: true}\nadmin: {address: none}\nlisteners:\n"
	for _, t := range at.transports() {
		config += fmt.Sprintf("  - url: %s\n", t.url(address(at.bindIP, at.ports[t])))
		if at.receipts {
			config += "    pacing: receipts\n"
		}
		if at.fragment != "" && t.webSocket() {
			config += fmt.Sprintf("    fragment: %s\n", at.fragment)
		}
		if t.secure() {
			config += fmt.Sprintf("    tls: {cert: %q, key: %q}\n", o.server.CertFile, o.server.KeyFile)
		}
	}
	return config + cmp.Or(at.settings, inMemory)
}

func mosquittoSettings(o options, at site) string {
	config := fmt.Sprintf(mosquittoConfig, o.inflight)
	for _, t := range at.transports() {
		if t.webSocket() {
			// Only labs use WebSocket, so every address is safe; libwebsockets cannot be given 0.0.0.0.
			config += fmt.Sprintf("listener %d\nprotocol websockets\nsocket_domain ipv4\n", at.ports[t])
		} else {
			config += fmt.Sprintf("listener %d %s\n", at.ports[t], at.bindIP)
		}
		if t.secure() {
			config += fmt.Sprintf("certfile %s\nkeyfile %s\n", o.server.CertFile, o.server.KeyFile)
		}
	}
	return config
}

func mosquittoProgram() string {
	if program, err := exec.LookPath(mosquitto); err == nil {
		return program
	}
	return "/usr/sbin/mosquitto" // where Debian puts it, off an ordinary user's PATH
}

var (
	brokerName     = regexp.MustCompile(`^[\w.-]+$`)
	configTemplate = regexp.MustCompile(`\{config:([^}]+)\}`)
)

// parseOther reads NAME=COMMAND into a launch that still has its placeholders.
func parseOther(value string) (name string, template launch, err error) {
	name, command, _ := strings.Cut(value, "=")
	if !brokerName.MatchString(name) || strings.TrimSpace(command) == "" {
		return "", template, errors.New("write NAME=COMMAND, with a name of letters, digits, dots and dashes")
	}
	if match := configTemplate.FindStringSubmatch(command); match != nil {
		config, err := os.ReadFile(match[1])
		if err != nil {
			return "", template, err
		}
		command, template.config = strings.ReplaceAll(command, match[0], configFile), string(config)
	}
	if template.command = strings.Fields(command); !template.listens(plain) {
		return "", template, fmt.Errorf("put %s in the command, or in the file that its {config:FILE} names", plain.placeholder())
	}
	return name, template, nil
}

func (l launch) listens(t transport) bool {
	return strings.Contains(strings.Join(l.command, " ")+l.config, t.placeholder())
}

func (l launch) fill(o options, at site) (launch, error) {
	if !l.listens(cmp.Or(at.extra, plain)) {
		return launch{}, errNoListener
	}
	pairs := []string{"{address}", at.bindIP, "{cert}", o.server.CertFile, "{key}", o.server.KeyFile}
	for t, port := range at.ports {
		pairs = append(pairs, t.placeholder(), strconv.Itoa(port))
	}
	return l.replace(pairs...), nil
}

func (l launch) replace(pairs ...string) launch {
	replacer := strings.NewReplacer(pairs...)
	filled := launch{config: replacer.Replace(l.config)}
	for _, word := range l.command {
		filled.command = append(filled.command, replacer.Replace(word))
	}
	return filled
}

func buildPriomq(ctx context.Context, folder string) (binary string, err error) {
	binary = filepath.Join(folder, priomq)
	build := exec.CommandContext(ctx, "go", "build", "-o", binary, "github.com/priomq/priomq/cmd/priomq")
	build.Stderr = os.Stderr
	if err := build.Run(); err != nil {
		return "", fmt.Errorf("build priomq: %w", err)
	}
	return binary, nil
}
