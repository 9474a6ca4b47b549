package e2e

import (
	"fmt"
	"os"

	"github.com/pgvarve/varve/schemas"
	safekeeper "github.com/pgvarve/varve/services/safekeeper/client"
)

func (m members) safekeeper(id schemas.NodeID) *safekeeper.Client {
	return safekeeper.New(schemas.Node{API: m.process(schemas.RoleSafekeeper, id).API}, m.settings().Token)
}

func (m members) ref(branch string) schemas.TimelineRef {
	state := m.state(branch)
	return schemas.TimelineRef{Tenant: state.TenantID, Timeline: state.TimelineID}
}

// awaitLog waits until a safekeeper holds a timeline, and its status meets a condition.
func (m members) awaitLog(what string, id schemas.NodeID, ref schemas.TimelineRef, holds func(safekeeper.Status) bool) {
	m.t.Helper()
	member := m.safekeeper(id)
	eventually(m.t, what, func() bool {
		status, err := member.Status(m.t.Context(), ref)
		return err == nil && holds(status)
	})
}

// nextSegment has the ledger go on in a new segment, and returns an LSN in that.
func (m members) nextSegment() schemas.LSN {
	url := *m.writes.url.Load()
	run(m.t, url, "SELECT pg_switch_wal()")
	m.writes.advance()
	lsn, err := schemas.ParseLSN(ask[string](m.t, url, "SELECT pg_current_wal_flush_lsn()::text"))
	must(m.t, err)
	return lsn
}

func (m members) memberIsReseeded() {
	main, set := m.ref("shop/main"), m.state("shop/main").Safekeepers
	away := set[0]
	m.kill(schemas.RoleSafekeeper, away)
	m.do("branch", "create", "shop/early", "--safekeepers", fmt.Sprintf("%d,%d,%d", set[0], set[1], set[2]))
	m.do("branch", "delete", "shop/idle")
	missed := m.nextSegment()
	head := m.nextSegment()
	m.do("tenant", "compact", "shop")
	for _, id := range set[1:] {
		m.awaitLog("the WAL that it missed is pruned", id, main, func(s safekeeper.Status) bool { return s.OldestLSN > missed })
	}

	m.start(schemas.RoleSafekeeper, away)
	m.awaitLog("it has caught up", away, main, func(s safekeeper.Status) bool { return s.FlushLSN >= head })
	m.awaitLog("it has the branch that it missed", away, m.ref("shop/early"), func(safekeeper.Status) bool { return true })
	m.kill(schemas.RoleSafekeeper, set[1]) // Commits now need the one that was away.
	m.writes.advance()
	m.start(schemas.RoleSafekeeper, set[1])
}

func (m members) uncommittedWALIsKept() {
	main, member, catalog := m.ref("shop/main"), m.state("shop/main").Safekeepers[0], string(m.settings().CatalogURL())
	for id := range schemas.NodeID(2) {
		dir := m.process(schemas.RolePageserver, id+1).Dir
		m.kill(schemas.RolePageserver, id+1)
		must(m.t, os.RemoveAll(dir))
	}
	m.nextSegment()
	head := m.nextSegment()
	m.writes.requireUndisturbed()

	// A start has the safekeeper's horizons sent again.
	m.kill(schemas.RoleSafekeeper, member)
	m.start(schemas.RoleSafekeeper, member)
	eventually(m.t, "they have been sent", func() bool {
		return ask[int](m.t, catalog, "SELECT count(*) FROM pending_horizons WHERE node = $1", member) == 0
	})
	committed := ask[schemas.LSN](m.t, catalog, "SELECT lsn FROM remote_consistent_lsns WHERE timeline_id = $1", main.Timeline)
	m.awaitLog("it has all the WAL", member, main, func(s safekeeper.Status) bool {
		if s.OldestLSN > committed {
			m.t.Fatalf("WAL is pruned up to %s, but committed only up to %s", s.OldestLSN, committed)
		}
		return s.FlushLSN >= head
	})

	m.start(schemas.RolePageserver, 1)
	m.start(schemas.RolePageserver, 2)
	m.writes.verify(m.cluster, "shop/main")
	// Its parent's WAL at the branch point is gone, and its own first start needs none.
	if rows := ask[int](m.t, m.endpoint("shop/early").URL, "SELECT count(*) FROM ledger"); rows == 0 {
		m.t.Fatal("the early branch has no rows")
	}
}
