package e2e

import (
	"fmt"
	neturl "net/url"
	"path/filepath"
	"reflect"
	"slices"
	"testing"

	"github.com/pgvarve/varve/schemas"
	pageserver "github.com/pgvarve/varve/services/pageserver/client"
	safekeeper "github.com/pgvarve/varve/services/safekeeper/client"
)

// partitioned is a cluster whose tenant shop has four partitions.
type partitioned struct {
	*disaster
	want string // The sum of the table wide.
}

const sumOfWide = "SELECT count(*) || ' ' || sum(hashtext(body)) FROM wide"

func TestScenarioPartitionedTenant(t *testing.T) {
	p := &partitioned{disaster: &disaster{cluster: newCluster(t), store: t.TempDir()}}
	p.Env = append(p.Env, noFailover)
	p.up("--store", p.store)
	for _, step := range []func(){
		p.isCreatedAndSpread, p.movesAndFailsOverUnderLoad, p.isBranchedAndExported, p.isCollectedEverywhere, p.isRecoveredAtItsSlowestPartition,
	} {
		step()
	}
}

func (p *partitioned) partitions() []schemas.Partition {
	tenant, _ := p.describe()
	return tenant.Partitions
}

func (p *partitioned) isCreatedAndSpread() {
	for _, count := range []string{"3", "512"} {
		p.refuses(1, "a power of two from 1 to 256", "tenant", "create", "shop", "--partitions", count)
	}
	p.tenant = get[schemas.Tenant](p.cluster, "tenant", "create", "shop", "--partitions", "4")
	var holders []schemas.NodeID
	for _, part := range p.tenant.Partitions {
		if holders = append(holders, part.Node); len(part.Secondaries) != 1 || part.Secondaries[0] == part.Node {
			p.t.Errorf("partition %d is on %d, with the secondaries %v", part.Index, part.Node, part.Secondaries)
		}
	}
	equal(p.t, "holders", fmt.Sprint(slices.Sorted(slices.Values(holders))), "[1 1 2 3]")

	// The table has three stripes. Its map is set by the vacuum, and partly cleared again.
	url := p.endpoint("shop/main").URL
	run(p.t, url, "CREATE TABLE wide (id int PRIMARY KEY, body text) WITH (fillfactor = 10, autovacuum_enabled = off)",
		"INSERT INTO wide SELECT g, repeat(md5(g::text), 15) FROM generate_series(1, 5500) g", "VACUUM wide",
		"DELETE FROM wide WHERE id % 7 = 0", "CREATE DATABASE copied STRATEGY file_copy")
	p.want = ask[string](p.t, url, sumOfWide)
}

func (p *partitioned) requireSound(url string) {
	p.t.Helper()
	equal(p.t, "the table", ask[string](p.t, url, sumOfWide), p.want)
	conn := connect(p.t, url)
	var indexed int
	_, err := conn.Exec(p.t.Context(), "SET enable_seqscan = off; SET enable_bitmapscan = off")
	must(p.t, err)
	must(p.t, conn.QueryRow(p.t.Context(), "SELECT count(*) FROM wide WHERE id > 0").Scan(&indexed))
	equal(p.t, "rows by the index and the visibility map", indexed, 5500-5500/7)
	amcheck(p.t, url)
}

func (p *partitioned) movesAndFailsOverUnderLoad() {
	url := coldEndpoint(p.cluster)
	writes, reads := startLedger(p.t, url), startColdReads(p.t, url)
	before := p.partitions()
	p.do("relocate", "shop", "--partition", "2", "--to", fmt.Sprint(before[2].Secondaries[0]))
	reads.advance()
	for i, part := range p.partitions() {
		equal(p.t, fmt.Sprint("partition ", i, " has moved"), part.Node != before[i].Node, i == 2)
	}

	dead := before[3].Node
	p.kill(schemas.RolePageserver, dead)
	p.do("pageserver", "failover", fmt.Sprint(dead), "--force")
	equal(p.t, "the dead pageserver holds some", slices.ContainsFunc(p.partitions(), func(part schemas.Partition) bool { return part.Node == dead }), false)
	reads.advance()
	writes.advance()
	p.start(schemas.RolePageserver, dead)
	reads.requireUndisturbed()
	writes.requireUndisturbed()
	writes.verify(p.cluster, "shop/main")

	url = p.endpoint("shop/main").URL
	equal(p.t, "tables in the copied database", ask[bool](p.t, changeURL(p.t, url, func(u *neturl.URL) { u.Path = "/copied" }), "SELECT count(*) > 100 FROM pg_class"), true)
	size := *get[schemas.Branch](p.cluster, "branch", "show", "shop/main").LogicalSize
	if own := ask[int64](p.t, url, "SELECT sum(pg_database_size(oid))::bigint FROM pg_database"); size < own*9/10 || size > own*11/10 {
		p.t.Errorf("the logical size is %d, and PostgreSQL counts %d", size, own)
	}
}

func (p *partitioned) isBranchedAndExported() {
	url := p.endpoint("shop/main").URL
	early := visit(p.t, url, 1)
	inside := ask[string](p.t, url, "SELECT (pg_logical_emit_message(false, 'x', repeat('x', 40000)) - 20001)::text")
	visit(p.t, url, 2)
	p.do("branch", "create", "shop/dev", "--at", inside)
	visit(p.t, p.endpoint("shop/dev").URL, 3)
	equal(p.t, "a branch from within a record", ask[string](p.t, p.restart("shop/dev"), visits), "1 3")
	p.do("branch", "reset", "shop/dev", "--from", "main", "--at", early, "--keep-as", "old")
	equal(p.t, "a branch reset to a time", ask[string](p.t, p.endpoint("shop/dev").URL, visits), "1")
	p.do("endpoint", "stop", "shop/dev")
	p.do("branch", "delete", "shop/old")

	dir := openDir(p.t)
	p.do("export", "shop/main", "--to", dir)
	exported := pgCtlStart(p.t, dir, url)
	equal(p.t, "the export", ask[string](p.t, exported, visits), "1 2")
	p.requireSound(exported)
}

func (p *partitioned) isCollectedEverywhere() {
	url := p.endpoint("shop/main").URL
	run(p.t, url, "SELECT pg_switch_wal()")
	visit(p.t, url, 4)
	p.do("endpoint", "stop", "shop/main")
	p.do("tenant", "set", "shop", "pitr=0", "gc_horizon=0")
	main := get[schemas.Branch](p.cluster, "branch", "show", "shop/main")
	eventually(p.t, "every partition has given up its history", func() bool {
		p.do("tenant", "compact", "shop")
		return !slices.ContainsFunc(p.partitions(), func(part schemas.Partition) bool {
			return get[schemas.LayerMap](p.cluster, "debug", "layers", "shop/main", "--partition", fmt.Sprint(part.Index)).Cutoff < main.LSN
		})
	})
	members{cluster: p.cluster}.awaitLog("the WAL is pruned", main.Safekeepers[0], schemas.TimelineRef{Tenant: p.tenant.ID, Timeline: main.ID},
		func(s safekeeper.Status) bool { return s.OldestLSN+16<<20 > main.LSN })
	p.requireCleanStore()
	url = p.endpoint("shop/dev").URL
	equal(p.t, "a branch below the cutoff", ask[string](p.t, url, visits), "1")
	p.requireSound(url)
	p.do("branch", "delete", "shop/dev")
}

func (p *partitioned) requireCleanStore() {
	p.t.Helper()
	if report := reportOf[schemas.VacuumReport](p.cluster, "vacuum", "shop"); report.Objects == 0 {
		p.t.Errorf("vacuum found nothing: %+v", report)
	}
	scrubbed := reportOf[schemas.ScrubReport](p.cluster, "scrub", "shop")
	if clean := (schemas.ScrubReport{Tally: scrubbed.Tally, Garbage: scrubbed.Garbage}); !reflect.DeepEqual(scrubbed, clean) || scrubbed.Objects == 0 {
		p.t.Fatalf("scrub found %+v", scrubbed)
	}
}

// isRecoveredAtItsSlowestPartition also starts endpoints without FUSE.
func (p *partitioned) isRecoveredAtItsSlowestPartition() {
	url := p.endpoint("shop/main").URL
	visit(p.t, url, 5)
	p.commit(p.partitions()...)
	run(p.t, url, "INSERT INTO visits VALUES (6)", "DELETE FROM wide WHERE id % 500 = 1")
	p.commit(slices.Delete(p.partitions(), 1, 2)...)
	main := get[schemas.Branch](p.cluster, "branch", "show", "shop/main")
	p.kill(schemas.RolePageserver, p.partitions()[1].Node)
	p.lose(false, ".")
	p.loseLog(main)

	p.Env = append(p.Env, "VARVE_FUSE=off")
	p.up("--store", p.store)
	p.do("recover")
	equal(p.t, "partitions", len(p.partitions()), 4)
	// New WAL passes the LSNs that three partitions have old records at.
	run(p.t, p.endpoint("shop/main").URL, "CREATE TABLE filler AS SELECT generate_series(1, 5000)", "INSERT INTO visits VALUES (7)")
	url = p.restart("shop/main")
	equal(p.t, "the data directory", p.endpoint("shop/main").DataDir, schemas.DataDirCopy)
	equal(p.t, "after the recovery", ask[string](p.t, url, visits), "1 2 4 5 7")
	p.requireSound(url)
	p.requireCleanStore()

	p.do("tenant", "delete", "shop")
	eventually(p.t, "the tenant's layers are gone", func() bool {
		p.do("vacuum")
		left, err := filepath.Glob(filepath.Join(p.store, "tenants/*/*/*/timelines/*/*"))
		return err == nil && len(left) == 0
	})
}

// commit has some partitions commit main up to its head.
func (p *partitioned) commit(parts ...schemas.Partition) {
	main := get[schemas.Branch](p.cluster, "branch", "show", "shop/main")
	for _, part := range parts {
		holder := pageserver.New(schemas.Node{API: p.process(schemas.RolePageserver, part.Node).API}, p.settings().Token)
		ref := schemas.PartitionRef{Tenant: p.tenant.ID, Index: part.Index}
		eventually(p.t, "the partition has the head", func() bool {
			status, err := holder.Status(p.t.Context(), ref)
			return err == nil && status.Timelines[main.ID].LastRecord >= main.LSN
		})
		_, err := holder.Commit(p.t.Context(), ref, part.Ballot)
		must(p.t, err)
	}
}
