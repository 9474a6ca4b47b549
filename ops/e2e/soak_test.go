//go:build soak

package e2e

import (
	"path/filepath"
	"testing"
)

func TestRelationOverOneGiB(t *testing.T) {
	shop(t).scenario("big", func(t *testing.T, s scenario) {
		const (
			contents = "SELECT concat(count(*), ' ', sum(n), ' ', pg_relation_size('t') > 2^30) FROM t"
			whole    = "135000 9112567500 t"
		)
		// One row a page.
		run(t, s.url, "CREATE TABLE t (n int PRIMARY KEY, body text) WITH (fillfactor = 10, autovacuum_enabled = off)",
			"INSERT INTO t SELECT i, repeat('x', 420) FROM generate_series(1, 135000) i")
		s.stopAndStart()
		equal(t, "after a restart", ask[string](t, s.url, contents), whole)
		dir := filepath.Join(openDir(t), "export")
		s.do("export", s.branch, "--to", dir)
		equal(t, "in an export", ask[string](t, pgCtlStart(t, dir, s.url), contents), whole)

		run(t, s.url, "DELETE FROM t WHERE n > 130000", "VACUUM t")
		s.crash()
		equal(t, "truncated into its first file", ask[string](t, s.url, contents), "130000 8450065000 f")
		run(t, s.url, "INSERT INTO t SELECT i, repeat('y', 420) FROM generate_series(130001, 135000) i")
		s.stopAndStart()
		equal(t, "grown again", ask[string](t, s.url, contents), whole)
		amcheck(t, s.url)
	})
}
