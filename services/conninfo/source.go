package conninfo

import (
	"cmp"
	"strconv"
	"strings"

	"github.com/pgvarve/varve/schemas"
)

const (
	defaultPort = "5432"
	systemRoots = "system" // As sslrootcert, it names no file.
)

// Source returns what the parameters say by themselves. It reads no file and no variable.
func (p Params) Source() (source schemas.Source, err error) {
	for _, key := range []string{"passfile", "service", "sslcert", "sslkey", "sslrootcert"} {
		if p[key] != "" && (key != "sslrootcert" || p[key] != systemRoots) {
			return source, schemas.Errorf(schemas.CodeInvalid, "%s names a file, which only `varve import` can read: use that command", key)
		}
	}
	if p["user"] == "" {
		return source, schemas.Errorf(schemas.CodeInvalid, "the source names no role: add one, as in postgres://USER@HOST")
	}
	return p.source()
}

func (p Params) source() (source schemas.Source, err error) {
	source = schemas.Source{User: p["user"], Database: p["dbname"], KeyPassword: schemas.Secret(p["sslpassword"]), Options: map[string]string{}}
	for key, value := range p {
		if keywords[key].use == passed && value != "" || key == "sslrootcert" && value == systemRoots {
			source.Options[key] = value
		}
	}
	source.Hosts, err = p.hosts()
	return source, err
}

func (p Params) hosts() ([]schemas.SourceHost, error) {
	names, addresses, ports := strings.Split(p["host"], ","), strings.Split(p["hostaddr"], ","), strings.Split(p["port"], ",")
	hosts := make([]schemas.SourceHost, max(len(names), len(addresses)))
	if p["host"] != "" && p["hostaddr"] != "" && len(names) != len(addresses) || len(ports) > 1 && len(ports) != len(hosts) {
		return nil, schemas.Errorf(schemas.CodeInvalid, "the source's lists of hosts, addresses and ports differ in length: give one of each for each host")
	}
	item := func(list []string, i int) string { return strings.TrimSpace(list[min(i, len(list)-1)]) }
	for i := range hosts {
		port, err := strconv.ParseUint(cmp.Or(item(ports, i), defaultPort), 10, 16)
		if err != nil || port == 0 {
			return nil, schemas.Errorf(schemas.CodeInvalid, "the source's port is not a number from 1 to 65535: correct it, or leave it out for %s", defaultPort)
		}
		hosts[i] = schemas.SourceHost{
			Host: cmp.Or(item(names, i), item(addresses, i), defaultSocketDir), Address: item(addresses, i),
			Port: uint16(port), Password: schemas.Secret(p["password"]),
		}
	}
	return hosts, nil
}

// defaultSocketDir is where the packages of Debian and Red Hat put the socket.
const defaultSocketDir = "/var/run/postgresql"
