package main

import (
	"context"
	"net"
	"os/exec"
	"strconv"

	"github.com/priomq/priomq/internal/cli/bench"
	"github.com/priomq/priomq/internal/lab/netlab"
	"github.com/priomq/priomq/internal/lab/scenario"
)

const loopback = "127.0.0.1"

// site is a place where a broker can run.
type site struct {
	bindIP   string
	ports    map[transport]int
	extra    transport // a listener that the case needs beside the plain one, if any
	settings string    // the end of priomq's configuration; inMemory if empty
	receipts bool      // priomq's listeners pace by receipts
	fragment string    // that setting of priomq's WebSocket listener, if not empty
	start    func(*exec.Cmd) error
	dial     func(address string) bench.Dialer // from the broker's own host
}

func (at site) transports() []transport {
	if at.extra == "" || at.extra == plain {
		return []transport{plain}
	}
	return []transport{plain, at.extra}
}

// local opens TCP connections to a listener over loopback.
func (at site) local(t transport) bench.Dialer { return at.dial(address(loopback, at.ports[t])) }

// labSite is a lab's server host. It is private, so fixed ports are free and any address is safe.
func labSite(lab *netlab.Lab) site {
	return site{
		bindIP: "0.0.0.0", ports: map[transport]int{plain: 1883, secure: 8883, webSocket: 8083, secureWebSocket: 8084},
		start: lab.Server.Start, dial: func(address string) bench.Dialer { return dialFrom(lab.Server, address) },
	}
}

// loopbackSite is this machine, on ports that were free a moment ago.
func loopbackSite(ctx context.Context) (site, error) {
	at := site{bindIP: loopback, ports: map[transport]int{}, start: startHere, dial: scenario.TCP}
	for _, t := range allTransports {
		listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address(loopback, 0))
		if err != nil {
			return site{}, err
		}
		defer func() { _ = listener.Close() }() // held to the end, so that the ports differ
		at.ports[t] = listener.Addr().(*net.TCPAddr).Port
	}
	return at, nil
}

func startHere(cmd *exec.Cmd) error {
	netlab.DieWithParent(cmd)
	return cmd.Start()
}

func dialFrom(host *netlab.Host, address string) bench.Dialer {
	return func(ctx context.Context) (net.Conn, error) { return host.Dial(ctx, address) }
}

func address(ip string, port int) string { return net.JoinHostPort(ip, strconv.Itoa(port)) }
