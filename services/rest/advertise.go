package rest

import (
	"cmp"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"

	"github.com/pgvarve/varve/schemas"
)

var hostName = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.-]*$`)

// Self returns the node as others reach it, given where it listens. data is nil if it has no such port.
func (c NodeConfig) Self(api, data net.Addr) schemas.Node {
	self := schemas.Node{ID: c.ID, API: "http://" + advertised(c.Advertise, api), Zone: c.Zone}
	if data != nil {
		host, _ := splitAddress(c.Advertise)
		self.Data = advertised(cmp.Or(c.DataAdvertise, host), data)
	}
	return self
}

// advertised takes from the bound address what the given one leaves out.
func advertised(given string, bound net.Addr) string {
	host, port := splitAddress(given)
	boundHost, boundPort := splitAddress(bound.String())
	return net.JoinHostPort(cmp.Or(host, boundHost), cmp.Or(port, boundPort))
}

// splitAddress reads HOST or HOST:PORT.
func splitAddress(address string) (host, port string) {
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		return strings.Trim(address, "[]"), ""
	}
	return host, port
}

// CheckAddresses fails unless the node would announce addresses that another machine can dial.
func (c NodeConfig) CheckAddresses() error {
	return cmp.Or(
		checkAdvertised("--advertise", c.Advertise),
		checkAdvertised("--data-advertise", c.DataAdvertise),
		checkBound("--listen", c.Listen, c.Advertise),
		checkBound("--data-listen", c.DataListen, cmp.Or(c.DataAdvertise, c.Advertise)),
	)
}

func checkAdvertised(flag, address string) error {
	host, port := splitAddress(address)
	_, notIP := netip.ParseAddr(host)
	number, badPort := strconv.ParseUint(cmp.Or(port, "1"), 10, 16)
	if address != "" && (isEverywhere(host) || notIP != nil && !hostName.MatchString(host) || badPort != nil || number == 0) {
		return schemas.Errorf(schemas.CodeInvalid, "%s cannot be %q: write the HOST or HOST:PORT at which other machines reach this one", flag, address)
	}
	return nil
}

func checkBound(flag, address, advertised string) error {
	if host, _, err := net.SplitHostPort(address); err == nil && isEverywhere(host) && advertised == "" {
		return schemas.Errorf(schemas.CodeInvalid, "%s %s is no address that others can dial: add --advertise, with this machine's name or address", flag, address)
	}
	return nil
}

func isEverywhere(host string) bool {
	ip, err := netip.ParseAddr(host)
	return host == "" || err == nil && ip.IsUnspecified()
}
