// Package conninfo reads connection strings as libpq does, and turns them into a
// schemas.Source that another machine can use. pgconn cannot do that: it keeps neither
// the parameters nor the certificates that it has read.
//
// No error quotes its input, which may hold a password.
package conninfo

import (
	"net/url"
	"regexp"
	"strings"

	"github.com/pgvarve/varve/schemas"
)

// Params are the parameters of a connection, by their keywords in libpq.
type Params map[string]string

var startsWithKeyword = regexp.MustCompile(`^\s*[a-z_]+\s*=`)

// Looks reports whether text is meant as a connection string, and not as a path.
func Looks(text string) bool {
	return strings.Contains(text, "://") || startsWithKeyword.MatchString(text)
}

// Parse reads a URL or a key=value string.
func Parse(text string) (Params, error) {
	params, parse := Params{}, Params.readPairs
	if scheme, rest, _ := strings.Cut(text, "://"); scheme == "postgres" || scheme == "postgresql" {
		text, parse = rest, Params.readURL
	}
	if strings.ContainsRune(text, 0) || !parse(params, text) {
		return nil, schemas.Errorf(schemas.CodeInvalid,
			"the source is malformed: write postgres://USER@HOST:PORT/DATABASE with special characters percent-encoded, or host=HOST user=USER")
	}
	return params, params.check()
}

// HasSecret reports whether the parameters hold a password.
func (p Params) HasSecret() bool { return p["password"] != "" || p["sslpassword"] != "" }

var (
	pair    = regexp.MustCompile(`(?s)^\s*(\w+)\s*=\s*(?:'((?:[^'\\]|\\.)*)'|((?:[^\s'\\]|\\.)(?:[^\s\\]|\\.)*)|$)`)
	escaped = regexp.MustCompile(`(?s)\\(.)`)
)

func (p Params) readPairs(text string) bool {
	for strings.TrimSpace(text) != "" {
		match := pair.FindStringSubmatch(text)
		if match == nil {
			return false
		}
		p[match[1]], text = escaped.ReplaceAllString(match[2]+match[3], "$1"), text[len(match[0]):]
	}
	return true
}

var (
	urlParts    = regexp.MustCompile(`(?s)^(?:([^:@/]*)(?::([^@/]*))?@)?([^/?@]*)(?:/([^?]*))?(?:\?(.*))?$`)
	hostAndPort = regexp.MustCompile(`^(?:\[([^\]]+)\]|([^:\[]*))(?::(\d*))?$`)
)

// readURL takes what follows the scheme.
func (p Params) readURL(text string) bool {
	parts := urlParts.FindStringSubmatch(text)
	if parts == nil {
		return false
	}
	var hosts, ports []string
	for address := range strings.SplitSeq(parts[3], ",") {
		match := hostAndPort.FindStringSubmatch(address)
		if match == nil {
			return false
		}
		hosts, ports = append(hosts, match[1]+match[2]), append(ports, match[3])
	}
	ok := p.decode("user", parts[1]) && p.decode("password", parts[2]) && p.decode("dbname", parts[4]) &&
		p.decode("host", strings.Join(hosts, ",")) && p.decode("port", strings.Join(ports, ","))
	for item := range strings.SplitSeq(parts[5], "&") {
		key, value, found := strings.Cut(item, "=")
		if key == "ssl" && value == "true" {
			key, value = "sslmode", "require"
		}
		ok = ok && (item == "" || found && p.decode(key, value))
	}
	return ok
}

func (p Params) decode(key, encoded string) bool {
	value, err := url.PathUnescape(encoded)
	if value != "" {
		p[key] = value
	}
	return err == nil && !strings.ContainsRune(value, 0)
}
