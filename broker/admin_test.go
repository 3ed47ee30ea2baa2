package broker

import (
	"context"
	"net"
	"strings"
	"testing"
)

func TestOnlyAnAdminAddressThatNobodyChoseCountsAsTheDefault(t *testing.T) {
	const address = "127.0.0.1:8080"
	for name, test := range map[string]struct {
		config Config
		chosen bool
	}{
		"zero":                {Config{}, false},
		"DefaultConfig":       {DefaultConfig(), false},
		"left out of a file":  {mustLoadText(t, "admin: {address: }"), false},
		"written in the file": {mustLoadText(t, "admin: {address: "+address+"}"), true},
		"set in Go":           {Config{Admin: Admin{Address: address}}, true},
	} {
		c, err := test.config.resolved()
		if chosen := c.Admin.Address != c.defaultedAdmin; err != nil || c.Admin.Address != address || chosen != test.chosen {
			t.Errorf("%s: got %q, chosen %v and %v", name, c.Admin.Address, chosen, err)
		}
	}
}

func TestTakenAdminPort(t *testing.T) {
	holder, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer holder.Close()
	var log strings.Builder
	taken := holder.Addr().String()
	config := mustLoadText(t, "listeners: [mqtt://127.0.0.1:0]\nstorage: {path: none}\nadmin: {address: "+taken+"}")
	config.Log.Output = &log
	if _, err := New(config); err == nil || !strings.HasPrefix(err.Error(), "c.yaml:3: admin.address: cannot listen on "+taken) {
		t.Errorf("a chosen port gives %v", err)
	}

	config.defaultedAdmin = taken
	b, err := New(config)
	if err != nil {
		t.Fatal(err)
	}
	ended, end := context.WithCancel(t.Context())
	end()
	if err := b.Run(ended); err != nil || b.AdminURL() != "" || !strings.Contains(log.String(), "running without the admin server") {
		t.Errorf("the default port gives %v, the URL %q and the log\n%s", err, b.AdminURL(), &log)
	}
}

func TestAdminMistakes(t *testing.T) {
	for text, want := range map[string]string{
		"{address: 0.0.0.0:9000}":   "admin.address: 0.0.0.0:9000 is open to other machines, so it needs admin.token_file",
		"{address: ':9000'}":        "admin.address: :9000 is open to other machines",
		"{tls: {cert: a.crt}}":      "admin.tls: it needs a certificate and its key",
		"{token_file: missing}":     "admin.token_file: missing: cannot read the file",
		"{\n  token_file: c.yaml }": "admin.token_file: c.yaml: a token is one line",
	} {
		config, err := loadText(t, "admin: "+text)
		if err == nil {
			err = config.Check(new(strings.Builder))
		}
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gives %v, want %s", text, err, want)
		}
	}
}

func unusedAddress(t *testing.T) string {
	t.Helper()
	holder, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer holder.Close()
	return holder.Addr().String()
}

func TestAdminPortIsBoundBeforeAnyListener(t *testing.T) {
	config, err := mustLoadText(t, "listeners: [mqtt://127.0.0.1:0]\nadmin: {address: '127.0.0.1:0'}").resolved()
	if err != nil {
		t.Fatal(err)
	}
	holder, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer holder.Close()
	config.Listeners[0].URL = "mqtt://" + holder.Addr().String() // so that binding stops there
	b := &Broker{config: config}
	if err := b.listen(); err == nil || b.admin == nil {
		t.Fatalf("got %v, with the admin URL %q", err, b.AdminURL())
	}
	b.admin.Close()
}

func TestListenerKeepsTheDefaultAdminPort(t *testing.T) {
	address := unusedAddress(t)
	config := mustLoadText(t, "listeners: [ws://"+address+"]\nstorage: {path: none}\nadmin: {address: "+address+"}")
	config.defaultedAdmin, config.Log.Output = address, new(strings.Builder)
	b, err := New(config)
	if err != nil {
		t.Fatal(err)
	}
	if err := b.release(); err != nil || b.AdminURL() != "" {
		t.Errorf("got %v, with the admin URL %q", err, b.AdminURL())
	}
}
