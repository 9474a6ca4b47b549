package follow

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pgproc"
	"github.com/pgvarve/varve/services/postgres/syscat"
)

// checkLocales refuses databases that no endpoint could open, and warns of those whose
// text may sort otherwise here than on the source.
func (e *Environment) checkLocales(ctx context.Context, databases []syscat.Database, version schemas.PGVersion) (warnings []string, err error) {
	for _, db := range databases {
		for _, name := range []string{db.Collate, db.CType} {
			if !e.hasLocale(ctx, name) {
				return nil, schemas.Errorf(schemas.CodeInvalid, "the database %q uses the locale %q, which the compute agent's machine lacks: "+
					"install it there (apt-get install locales-all, or locale-gen), and import again", db.Name, name)
			}
		}
		own, err := e.collationVersion(ctx, db, version)
		if err != nil {
			return nil, err
		}
		if own != "" && db.CollationVersion != "" && own != db.CollationVersion {
			warnings = append(warnings, fmt.Sprintf("the database %q has collation version %s, and the compute agent's machine %s, so its indexes on text may be out of order on a branch: "+
				"REINDEX them there, and run ALTER DATABASE ... REFRESH COLLATION VERSION", db.Name, db.CollationVersion, own))
		}
	}
	return warnings, ctx.Err()
}

// hasLocale remembers only those that it finds, so that one can be installed meanwhile.
func (e *Environment) hasLocale(ctx context.Context, name string) bool {
	if _, known := e.locales.Load(name); known || name == "" || name == "C" || name == "POSIX" {
		return true
	}
	var complaints bytes.Buffer
	cmd := exec.CommandContext(ctx, "locale", "charmap")
	cmd.Env, cmd.Stderr = []string{"LC_ALL=" + name}, &complaints
	if _ = cmd.Run(); complaints.Len() > 0 { // Without that program, the endpoint is the one to tell.
		return false
	}
	e.locales.Store(name, true)
	return true
}

// collationVersion returns what PostgreSQL would record here, or nothing if that is unknown.
func (e *Environment) collationVersion(ctx context.Context, db syscat.Database, version schemas.PGVersion) (string, error) {
	switch {
	case db.Provider == syscat.ProviderICU:
		return e.icuVersion(ctx, db, version)
	case db.Provider != syscat.ProviderLibc || db.CollationVersion == "":
		return "", nil
	}
	library, _ := exec.CommandContext(ctx, "getconf", "GNU_LIBC_VERSION").Output() // Other libraries have no version.
	return strings.TrimSpace(strings.TrimPrefix(string(library), "glibc")), nil
}

// icuVersion makes a cluster with the locale, since only the server knows which ICU it has.
func (e *Environment) icuVersion(ctx context.Context, db syscat.Database, version schemas.PGVersion) (string, error) {
	key := fmt.Sprint(version, " ", db.Locale)
	if known, ok := e.icuVersions.Load(key); ok {
		return known.(string), nil
	}
	install, err := e.Find(version)
	if err != nil {
		return "", err
	}
	dir, err := e.scratch()
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(dir)
	data := filepath.Join(dir, "data")
	if err := pgproc.Initdb(ctx, install, data, "probe", schemas.NewSecret(), "--locale-provider=icu", "--icu-locale="+db.Locale); err != nil {
		return "", schemas.Errorf(schemas.CodeInvalid, "the database %q uses the ICU locale %q, which PostgreSQL in %s cannot (%w): install a build with ICU", db.Name, db.Locale, install.Bin, err)
	}
	pages, err := os.ReadFile(filepath.Join(data, "global", fmt.Sprint(uint32(syscat.Databases))))
	for _, made := range syscat.ReadDatabases(pages, version) {
		if made.CollationVersion != "" {
			e.icuVersions.Store(key, made.CollationVersion)
			return made.CollationVersion, nil
		}
	}
	return "", err
}
