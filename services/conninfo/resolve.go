package conninfo

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"strings"

	"github.com/jackc/pgpassfile"
	"github.com/jackc/pgservicefile"

	"github.com/pgvarve/varve/schemas"
)

// Resolve completes a connection string from this process's service files, variables,
// password file and certificates, in libpq's order. warn hears of what it passes over.
func Resolve(text string, warn func(string)) (source schemas.Source, err error) {
	p, err := Parse(text)
	if err != nil {
		return source, err
	}
	home, _ := os.UserHomeDir() // With none, the default files are not found.
	if err := p.addService(home); err != nil {
		return source, err
	}
	for key, keyword := range keywords {
		p.offer(key, os.Getenv(keyword.variable))
	}
	if p["user"] == "" {
		self, err := user.Current()
		if err != nil {
			return source, schemas.Errorf(schemas.CodeInvalid, "the source names no role, and this user has no name: set PGUSER")
		}
		p["user"] = self.Username
	}
	if err := p.check(); err != nil {
		return source, err
	}
	if source, err = p.source(); err != nil {
		return source, err
	}
	addPasswords(&source, cmp.Or(p["passfile"], filepath.Join(home, ".pgpass")), warn)
	return source, p.addCertificates(&source, filepath.Join(home, ".postgresql"))
}

// offer sets a parameter unless something of higher rank has.
func (p Params) offer(key, value string) {
	if _, set := p[key]; !set && value != "" {
		p[key] = value
	}
}

func (p Params) addService(home string) error {
	name := cmp.Or(p["service"], os.Getenv("PGSERVICE"))
	if name == "" {
		return nil
	}
	paths := []string{
		cmp.Or(os.Getenv("PGSERVICEFILE"), filepath.Join(home, ".pg_service.conf")),
		filepath.Join(cmp.Or(os.Getenv("PGSYSCONFDIR"), "/etc/postgresql-common"), "pg_service.conf"),
	}
	for _, path := range paths {
		file, err := pgservicefile.ReadServicefile(path)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if err != nil { // It may quote a line.
			return schemas.Errorf(schemas.CodeInvalid, "the service file %s is unreadable or malformed: check it with psql", path)
		}
		if service, err := file.GetService(name); err == nil {
			for key, value := range service.Settings {
				p.offer(key, value)
			}
			return nil
		}
	}
	return schemas.Errorf(schemas.CodeInvalid, "there is no service %q in %s: define it, or set PGSERVICEFILE", name, strings.Join(paths, " or "))
}

func addPasswords(source *schemas.Source, path string, warn func(string)) {
	info, err := os.Stat(path)
	if err != nil || source.Hosts[0].Password != "" {
		return
	}
	file, err := pgpassfile.ReadPassfile(path)
	if err != nil || info.Mode().Perm()&0o077 != 0 {
		warn(fmt.Sprintf("the password file %s is ignored: it must be yours, with mode 0600", path))
		return
	}
	for i, h := range source.Hosts {
		names := []string{h.Host}
		if filepath.IsAbs(h.Host) {
			names = append(names, "localhost")
		}
		// pg_basebackup looks under the second, and psql under the third.
		for _, database := range []string{source.Database, "replication", source.User} {
			for _, name := range names {
				found := file.FindPassword(name, fmt.Sprint(h.Port), database, source.User)
				source.Hosts[i].Password = cmp.Or(source.Hosts[i].Password, schemas.Secret(found))
			}
		}
	}
}

func (p Params) addCertificates(source *schemas.Source, dir string) (err error) {
	if p["sslmode"] == "disable" {
		return nil
	}
	if p["sslrootcert"] != systemRoots {
		if source.RootCert, err = p.readFile("sslrootcert", filepath.Join(dir, "root.crt")); err != nil {
			return err
		}
		if source.RootCert == "" && strings.HasPrefix(p["sslmode"], "verify-") {
			return schemas.Errorf(schemas.CodeInvalid, "sslmode=%s needs a root certificate: name its file with sslrootcert, or write sslrootcert=system", p["sslmode"])
		}
	}
	if source.Cert, err = p.readFile("sslcert", filepath.Join(dir, "postgresql.crt")); err != nil || source.Cert == "" {
		return err
	}
	p.offer("sslkey", filepath.Join(dir, "postgresql.key"))
	key, err := p.readFile("sslkey", "")
	source.Key = schemas.Secret(key)
	return err
}

// readFile reads the file that a parameter names, or else the usual one if it is there.
func (p Params) readFile(key, usual string) (string, error) {
	content, err := os.ReadFile(cmp.Or(p[key], usual))
	if err != nil && (p[key] != "" || !errors.Is(err, fs.ErrNotExist)) {
		return "", schemas.Errorf(schemas.CodeInvalid, "cannot read the source's %s: %w", key, err)
	}
	return string(content), nil
}
