package e2e

import (
	"fmt"
	"io/fs"
	neturl "net/url"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/pgvarve/varve/schemas"
)

// diskUse returns the bytes that the files under dir take, without their holes.
func diskUse(dir string) (total int64) {
	_ = filepath.WalkDir(dir, func(path string, _ fs.DirEntry, _ error) error { // Files come and go meanwhile.
		var stat syscall.Stat_t
		if syscall.Lstat(path, &stat) == nil && stat.Mode&syscall.S_IFMT == syscall.S_IFREG {
			total += stat.Blocks * 512
		}
		return nil
	})
	return total
}

func counted(t *testing.T, api, counter string) (value float64) {
	if match := regexp.MustCompile(`(?m)^varve_` + counter + `\S* (\S+)$`).FindStringSubmatch(scrape(t, api)); match != nil {
		value, _ = strconv.ParseFloat(match[1], 64)
	}
	return value
}

func TestScenarioDatabaseOfFiveTimesTheDiskBudgetPassesAmcheck(t *testing.T) {
	const budget, digest = 8 << 20, "SELECT md5(string_agg(md5(noise), '' ORDER BY id)) FROM big"
	c := newCluster(t)
	c.Env = []string{fmt.Sprint("VARVE_DISK_BUDGET=", budget), "VARVE_CHECKPOINT_DISTANCE=1MB", "VARVE_MEMORY_BUDGET=64MB", "VARVE_CACHE_BUDGET=4MB"}
	c.up("--pageservers=2", "--safekeepers=3")
	c.do("tenant", "create", "shop")
	in := func(address, database string) string {
		parsed, err := neturl.Parse(address)
		must(t, err)
		parsed.Path = database
		return parsed.String()
	}
	url := c.endpoint("shop/main").URL
	run(t, url, "CREATE DATABASE source STRATEGY file_copy")
	run(t, in(url, "source"), "CREATE EXTENSION pgcrypto", "CREATE TABLE big (id int PRIMARY KEY, noise bytea)",
		"INSERT INTO big SELECT n, gen_random_bytes(1024) FROM generate_series(1, 41000) n", // It does not compress.
		"UPDATE big SET noise = gen_random_bytes(1024) WHERE id % 100 = 0")
	want := ask[string](t, in(url, "source"), digest)
	run(t, url, "CREATE DATABASE copy TEMPLATE source STRATEGY file_copy") // One record, larger than the memory for layers.

	url = in(c.restart("shop/main"), "copy")
	if size := ask[int64](t, url, "SELECT pg_table_size('big')"); size < 5*budget {
		t.Fatalf("the table has only %d bytes", size)
	}
	amcheck(t, url)
	equal(t, "the rows' digest", ask[string](t, url, digest), want)

	holder := c.process(schemas.RolePageserver, c.partition().Node)
	for _, counter := range []string{"evicted", "downloaded", "spilled"} {
		if counted(t, holder.API, "pageserver_"+counter) < budget {
			t.Errorf("hardly anything was %s", counter)
		}
	}
	for id := range schemas.NodeID(2) {
		dir := c.process(schemas.RolePageserver, id+1).Dir
		eventually(t, dir+" is within its budget", func() bool { return diskUse(dir) <= budget+budget/8 })
	}
}

func TestScenarioWritersGoOnWithoutAPageserverUntilTheirBudgetEnds(t *testing.T) {
	c := newCluster(t)
	c.Env = append(c.Env, "VARVE_MAX_UNSTORED_WAL=32MB")
	c.up("--pageservers=1", "--safekeepers=3")
	c.do("tenant", "create", "shop", "--secondaries=0")
	url := c.endpoint("shop/main").URL
	writer, watcher := connect(t, url), connect(t, url)
	emit := func(megabytes int) error { // It reads no page, and so needs no pageserver.
		_, err := writer.Exec(t.Context(), fmt.Sprintf("DO $$ BEGIN FOR i IN 1..%d LOOP PERFORM pg_logical_emit_message(true, 'filler', repeat('x', 1 << 20)); END LOOP; END $$", megabytes))
		return err
	}
	written := func() (bytes int64) {
		must(t, watcher.QueryRow(t.Context(), "SELECT (pg_current_wal_lsn() - '0/0')::int8").Scan(&bytes))
		return bytes
	}
	must(t, emit(1))
	start := written()

	c.kill(schemas.RolePageserver, 1)
	must(t, emit(16))
	done := make(chan error, 1)
	go func() { done <- emit(64) }()
	log := c.process(schemas.RoleCompute, 1).Log
	eventually(t, "writers wait", func() bool {
		text, err := os.ReadFile(log)
		return err == nil && strings.Contains(string(text), "writers wait")
	})
	if ahead := written() - start; ahead > 48<<20 || len(done) > 0 {
		t.Fatalf("the transaction went on for %d bytes", ahead)
	}
	c.start(schemas.RolePageserver, 1)
	must(t, <-done)
}
