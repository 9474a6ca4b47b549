package follow

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/client"
	"github.com/pgvarve/varve/services/postgres/syscat"
)

const dropsInFlight = 8

// Check refuses a source that cannot be imported. It moves no data, and leaves nothing there.
func (e *Environment) Check(ctx context.Context, source schemas.Source) (found client.Findings, err error) {
	s, err := e.connect(ctx, source, physical)
	if err != nil {
		return found, schemas.Errorf(schemas.CodeInvalid, "%w", err) // Whoever has just typed it wants to know now.
	}
	defer s.close()
	if _, err := fmt.Sscanf(s.ParameterStatus("server_version"), "%d", &found.PGVersion); err != nil {
		return found, s.nonsense("a greeting")
	}
	if _, err := e.Find(found.PGVersion); err != nil {
		return found, fmt.Errorf("the source runs PostgreSQL %d: %w", found.PGVersion, err)
	}
	if err := s.checkBuild(ctx); err != nil {
		return found, err
	}
	probe := "varve_probe_" + strings.ToLower(rand.Text())
	if err := cmp.Or(s.createSlot(ctx, probe, "TEMPORARY"), s.dropSlot(ctx, probe)); err != nil {
		return found, err
	}
	if _, err := e.checkLocales(ctx, e.askDatabases(ctx, source), found.PGVersion); err != nil {
		return found, err
	}
	found.Warnings, err = s.warnings(ctx)
	return found, err
}

func (s *server) checkBuild(ctx context.Context) error {
	for _, need := range [][2]string{{"block_size", "8192"}, {"wal_block_size", "8192"}, {"segment_size", "1GB"}} {
		got, err := s.show(ctx, need[0])
		if err != nil {
			return err
		}
		if got != need[1] {
			return schemas.Errorf(schemas.CodeInvalid, "the source was built with a %s of %s, and Varve needs %s: create a tenant, and load it with pg_dump", need[0], got, need[1])
		}
	}
	return nil
}

func (s *server) warnings(ctx context.Context) (warnings []string, err error) {
	limit, err := s.show(ctx, "max_slot_wal_keep_size")
	if limit == "-1" {
		warnings = append(warnings, "the source's max_slot_wal_keep_size is unlimited, so if Varve goes away its slot fills the source's disk: set a limit there")
	}
	standbys, failure := s.show(ctx, "synchronous_standby_names")
	if strings.Contains(standbys, "*") {
		warnings = append(warnings, "the source's synchronous_standby_names has a *, so its commits may wait for Varve: name its standbys there")
	}
	return warnings, cmp.Or(err, failure)
}

// askDatabases returns none if the role may run no SQL. Their locales are then checked as
// the backup's files pass.
func (e *Environment) askDatabases(ctx context.Context, source schemas.Source) (all []syscat.Database) {
	source.Database = cmp.Or(source.Database, "template1")
	s, err := e.connect(ctx, source, forSQL)
	if err != nil {
		return nil
	}
	defer s.close()
	rows, _ := s.rows(ctx, `
		SELECT datname, datlocprovider, datcollate, datctype, coalesce(to_jsonb(d) ->> 'datlocale', to_jsonb(d) ->> 'daticulocale')
		FROM pg_catalog.pg_database d`)
	for _, row := range rows {
		if len(row) == 5 && row[1] != "" {
			all = append(all, syscat.Database{Name: row[0], Provider: row[1][0], Collate: row[2], CType: row[3], Locale: row[4]})
		}
	}
	return all
}

// DropSlot drops a tenant's slot on each of the source's hosts, since a follower makes one
// wherever it connects. It fails if any host could not be asked.
func (e *Environment) DropSlot(ctx context.Context, source schemas.Source, tenant schemas.TenantID) error {
	var drops errgroup.Group
	drops.SetLimit(dropsInFlight)
	for _, host := range source.Hosts {
		drops.Go(func() error {
			s, err := e.dial(ctx, source, host, physical)
			if err != nil {
				return err
			}
			defer s.close()
			return s.dropSlot(ctx, schemas.SlotName(tenant))
		})
	}
	return drops.Wait()
}
