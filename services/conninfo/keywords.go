package conninfo

import (
	"maps"
	"slices"
	"strings"

	"github.com/pgvarve/varve/schemas"
)

// use is what becomes of a parameter.
type use int

const (
	consumed use = iota // It turns into a field of the source, or says where to look.
	passed              // It is one of the source's options.
	ignored             // It tunes what Varve sets itself.
	refused             // It asks for a protection that Varve cannot give.
)

var keywords = map[string]struct {
	use      use
	variable string
}{
	"host": {consumed, "PGHOST"}, "hostaddr": {consumed, "PGHOSTADDR"}, "port": {consumed, "PGPORT"},
	"dbname": {consumed, "PGDATABASE"}, "user": {consumed, "PGUSER"}, "password": {consumed, "PGPASSWORD"},
	"passfile": {consumed, "PGPASSFILE"}, "service": {consumed, "PGSERVICE"},
	"sslcert": {consumed, "PGSSLCERT"}, "sslkey": {consumed, "PGSSLKEY"}, "sslpassword": {consumed, ""},
	"sslrootcert": {consumed, "PGSSLROOTCERT"},

	"sslmode": {passed, "PGSSLMODE"}, "sslsni": {passed, "PGSSLSNI"}, "sslcertmode": {passed, "PGSSLCERTMODE"},
	"sslnegotiation": {passed, "PGSSLNEGOTIATION"}, "channel_binding": {passed, "PGCHANNELBINDING"},
	"require_auth": {passed, "PGREQUIREAUTH"}, "connect_timeout": {passed, "PGCONNECT_TIMEOUT"},
	"application_name": {passed, "PGAPPNAME"}, "options": {passed, "PGOPTIONS"},
	"target_session_attrs": {passed, "PGTARGETSESSIONATTRS"},

	"replication": {ignored, ""}, "client_encoding": {ignored, ""}, "fallback_application_name": {ignored, ""},
	"keepalives": {ignored, ""}, "keepalives_idle": {ignored, ""}, "keepalives_interval": {ignored, ""},
	"keepalives_count": {ignored, ""}, "tcp_user_timeout": {ignored, ""}, "sslcompression": {ignored, ""},
	"load_balance_hosts": {ignored, ""}, "krbsrvname": {ignored, ""}, "gssdelegation": {ignored, ""},

	"gssencmode": {refused, "PGGSSENCMODE"}, "sslcrl": {refused, "PGSSLCRL"}, "sslcrldir": {refused, "PGSSLCRLDIR"},
	"requirepeer": {refused, "PGREQUIREPEER"}, "ssl_min_protocol_version": {refused, "PGSSLMINPROTOCOLVERSION"},
}

// harmless lists the values of refused parameters that ask for nothing more than Varve does.
var harmless = []string{"", "disable", "prefer", "TLSv1", "TLSv1.1", "TLSv1.2"}

func (p Params) check() error {
	for _, key := range slices.Sorted(maps.Keys(p)) {
		switch keyword, known := keywords[key]; {
		case !known: // It may be the rest of a password with a space in it.
			return schemas.Errorf(schemas.CodeInvalid, "the source has an unknown parameter: check the spelling, and quote values with spaces; the parameters are %s",
				strings.Join(slices.Sorted(maps.Keys(keywords)), ", "))
		case keyword.use == refused && !slices.Contains(harmless, p[key]):
			return schemas.Errorf(schemas.CodeInvalid, "Varve cannot honour the source's %s: leave it out, and unset %s", key, keyword.variable)
		}
	}
	return nil
}

// CheckOptions refuses options that a source cannot have, such as those that name files.
func CheckOptions(options map[string]string) error {
	for key, value := range options {
		if keywords[key].use != passed && (key != "sslrootcert" || value != systemRoots) {
			return schemas.Errorf(schemas.CodeInvalid, "%q cannot be among a source's options: give passwords and the contents of files in their own fields", key)
		}
	}
	return nil
}
