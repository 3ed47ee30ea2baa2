package netlab

import (
	"errors"
	"fmt"
	"os"
)

const routerIP = "198.18.1.254"

// Star is hosts around a router, which can drop what one sends to another.
type Star struct {
	// Router reaches every host, whatever is cut.
	Router *Host
	Hosts  []*Host
}

// NewStar makes a star. The caller must close it.
func NewStar(hosts int) (*Star, error) {
	s := &Star{Router: &Host{ip: routerIP}}
	for i := range min(hosts, fabricSize) {
		s.Hosts = append(s.Hosts, &Host{ip: fmt.Sprint("198.18.1.", i+1)})
	}
	if err := s.open(); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func (s *Star) open() error {
	if err := s.Router.openEmpty(); err != nil {
		return err
	}
	for i, host := range s.Hosts {
		if err := host.openEmpty(); err != nil {
			return err
		}
		cable := fmt.Sprintf("link add h%[1]d up type veth peer name up0 netns /proc/%[2]d/fd/%[3]d\naddress add %[4]s peer %[5]s dev h%[1]d\n",
			i, os.Getpid(), host.namespace.Fd(), routerIP, host.ip)
		if err := s.Router.ipBatch(cable); err != nil {
			return err
		}
		route := fmt.Sprintf("link set lo up\naddress add %[1]s peer %[2]s dev up0\nlink set up0 up\nroute add default via %[2]s\n", host.ip, routerIP)
		if err := host.ipBatch(route); err != nil {
			return err
		}
	}
	return s.Router.enter(func() error { return os.WriteFile("/proc/sys/net/ipv4/ip_forward", []byte("1"), 0o600) })
}

func (h *Host) ipBatch(script string) error {
	_, err := h.run(nil, script, "ip", "-batch", "-")
	return err
}

// Cut has the router drop, without a word, what one host sends to another.
func (s *Star) Cut(from, to int) error { return s.rule("add", from, to) }

// Mend undoes a Cut.
func (s *Star) Mend(from, to int) error { return s.rule("del", from, to) }

func (s *Star) rule(verb string, from, to int) error {
	return s.Router.ipBatch(fmt.Sprintf("rule %s from %s to %s blackhole\n", verb, s.Hosts[from].ip, s.Hosts[to].ip))
}

// Close removes the namespaces. Processes and sockets in them are the caller's to end.
func (s *Star) Close() error {
	for _, host := range s.Hosts {
		host.close()
	}
	s.Router.close()
	return nil
}
