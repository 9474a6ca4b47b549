package compute

import (
	"slices"
	"sync"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pgproc"
	"github.com/pgvarve/varve/services/postgres"
)

// installs remembers where PostgreSQL was found, since looking runs a program. A miss is
// not remembered, so a version can be installed while the agent runs.
type installs struct {
	dirs  []string
	found sync.Map // From schemas.PGVersion to pgproc.Install.
}

func (i *installs) find(version schemas.PGVersion) (pgproc.Install, error) {
	if err := postgres.CheckVersion(version); err != nil {
		return pgproc.Install{}, err
	}
	if install, ok := i.found.Load(version); ok {
		return install.(pgproc.Install), nil
	}
	install, err := pgproc.Find(i.dirs, version)
	if err == nil {
		i.found.Store(version, install)
	}
	return install, err
}

func (i *installs) versions() []schemas.PGVersion {
	return slices.DeleteFunc(postgres.Versions(), func(version schemas.PGVersion) bool {
		_, err := i.find(version)
		return err != nil
	})
}
