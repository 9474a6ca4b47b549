package catalog

import (
	"fmt"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
)

func TestLimitOnReconcilesHoldsAcrossProcesses(t *testing.T) {
	const rivals = 2 * MaxReconciles
	r := newClaimRig(t, pgtest.Start(t, "fsync=off"), "reconciles")
	second, err := Open(t.Context(), schemas.Secret(r.c.pool.Config().ConnString()))
	r.ok(err)
	defer second.Close()
	r.sql(fmt.Sprintf(`WITH t AS (
		INSERT INTO tenants (id, name, state, pg_version, superuser, password, partitions, secondaries)
		SELECT gen_random_uuid(), 't' || i, 'ready', 15, '', '', 1, 0 FROM generate_series(1, %d) i RETURNING id)
		INSERT INTO partitions (tenant_id, index, node, ballot, revision, route_node, route_ballot) SELECT id, 0, 1, 1, 1, 1, 1 FROM t`, rivals))
	race := func(try func(c *Catalog, name string) (admitted bool, err error)) int {
		var (
			racing   sync.WaitGroup
			admitted atomic.Int32
		)
		for i := range rivals {
			racing.Go(func() {
				if won, err := try([]*Catalog{r.c, second}[i%2], fmt.Sprint("t", i+1)); won {
					admitted.Add(1)
				} else if err != nil && schemas.CodeOf(err) != schemas.CodeUnavailable {
					t.Error(err)
				}
			})
		}
		racing.Wait()
		return int(admitted.Load())
	}
	move := func(c *Catalog, name string) (bool, error) {
		_, err := c.ClaimPartition(t.Context(), Holder{ID: ClaimID(name), Workflow: schemas.WorkflowRelocate}, schemas.RelocateInput{Tenant: name, To: 2})
		return err == nil, err
	}
	r.same(race(move), MaxMoves)
	r.same(race(func(c *Catalog, _ string) (bool, error) {
		ticket, err := c.TakeTicket(t.Context())
		if err != nil {
			return false, err
		}
		return c.HasRoom(t.Context(), ticket)
	}), MaxReconciles-MaxMoves)

	// Room that the moves give up is the waiting failovers', until their workers are found dead.
	r.sql(`DELETE FROM claims; UPDATE failover_tickets SET expires_at = now() + interval '1 hour'`)
	r.same(race(move), 0)
	r.sql(`UPDATE failover_tickets SET expires_at = now()`)
	r.same(race(move), MaxMoves)
}
