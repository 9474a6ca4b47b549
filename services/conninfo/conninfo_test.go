package conninfo

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pgvarve/varve/schemas"
)

// isolate gives the test a home with the given files, and no variable of libpq's.
func isolate(t *testing.T, files map[string]string) (home string) {
	home = t.TempDir()
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "PG") {
			t.Setenv(name, "")
		}
	}
	t.Setenv("HOME", home)
	t.Setenv("PGSYSCONFDIR", home)
	for name, content := range files {
		path := filepath.Join(home, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return home
}

func describe(s schemas.Source) string {
	text := fmt.Sprint(s.String(), "/", s.Database, " ", s.Options)
	for _, host := range s.Hosts {
		text += " " + string(host.Password)
	}
	return strings.TrimSpace(text + " " + s.RootCert + s.Cert + string(s.Key))
}

func TestSourcesResolveAsInLibpq(t *testing.T) {
	home := isolate(t, map[string]string{
		".pgpass":          "a:5432:replication:u:for-a\nb:7:shop:u:for-b\nlocalhost:*:*:u:local\n",
		".pg_service.conf": "[prod]\nhost=served\nport=6\nuser=s\nsslmode=disable\n",
		"ca.pem":           "ROOT", "me.crt": "CERT", ".postgresql/postgresql.key": "KEY",
	})
	t.Setenv("PGUSER", "u")
	t.Setenv("PGAPPNAME", "ci")
	for text, want := range map[string]string{
		"postgres://me:p%40ss%2Fw+rd@[::1]:6543/d%20b?ssl=true": "me@[::1]:6543/d b map[application_name:ci sslmode:require] p@ss/w+rd",
		"postgresql://a,b:7/shop?application_name=x":            "u@a:5432,b:7/shop map[application_name:x] for-a for-b",
		"postgres:///?host=%2Ftmp":                              "u@/tmp:5432/ map[application_name:ci] local",
		`host = h password='it\'s a \\ b' dbname=x\ y`:          `u@h:5432/x y map[application_name:ci] it's a \ b`,
		"service=prod port=9":                                   "s@served:9/ map[application_name:ci sslmode:disable]",
		fmt.Sprintf("host=h sslmode=verify-full sslrootcert='%s/ca.pem' sslcert='%[1]s/me.crt'", home): "u@h:5432/ map[application_name:ci sslmode:verify-full]  ROOTCERTKEY",
	} {
		source, err := Resolve(text, func(warning string) { t.Error(warning) })
		if got := describe(source); err != nil || got != want {
			t.Errorf("%s gives %q, %v; want %q", text, got, err, want)
		}
	}
}

func TestPasswordFileThatOthersCanReadIsIgnored(t *testing.T) {
	home := isolate(t, map[string]string{".pgpass": "*:*:*:*:open\n"})
	if err := os.Chmod(home+"/.pgpass", 0o644); err != nil {
		t.Fatal(err)
	}
	var warning string
	source, err := Resolve("host=h user=u", func(text string) { warning = text })
	if err != nil || source.Hosts[0].Password != "" || !strings.Contains(warning, "0600") {
		t.Errorf("got %s, %v, and the warning %q", describe(source), err, warning)
	}
}

func TestErrorsNameTheFixAndNotThePassword(t *testing.T) {
	isolate(t, nil)
	for text, words := range map[string]string{
		"postgres://u:hunter2%zz@h":                  "percent-encoded",
		"postgres://u:x@hunter2@h":                   "percent-encoded",
		"postgres://u:hunter2/x@h":                   "percent-encoded",
		"mysql://u:hunter2@h":                        "postgres://USER@HOST",
		"host=h password='hunter2":                   "malformed",
		"host=h password=x hunter2=y":                "unknown parameter",
		"host=h port=hunter2":                        "1 to 65535",
		"host=a,b port=1,2,3 password=hunter2":       "differ in length",
		"service=none password=hunter2":              "no service",
		"host=h sslmode=verify-ca":                   "sslrootcert",
		"host=h sslrootcert=/no/such/file":           "cannot read",
		"host=h gssencmode=require password=hunter2": "cannot honour",
	} {
		_, err := Resolve(text, func(string) {})
		if schemas.CodeOf(err) != schemas.CodeInvalid || !strings.Contains(err.Error(), words) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s gives %v, want %q", text, err, words)
		}
	}
}
