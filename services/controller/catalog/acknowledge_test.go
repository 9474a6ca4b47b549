package catalog_test

import (
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/internal/fixture"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
)

func TestNodeThatLostAPartitionIsToldAtItsStartAndAcknowledgesByBallot(t *testing.T) {
	cluster := fixture.NewCluster(t, pgtest.Start(t))
	main := cluster.AddTenant("shop").Ref
	s, ctx := txnScene{Cluster: cluster, main: main, ref: schemas.PartitionRef{Tenant: main.Tenant}}, t.Context()
	s.mustBegin(t, 1, 1, "a")
	fixture.Must(t, s.CutOver(ctx, s.ClaimMove("shop", 2)))
	fixture.Exec(t, cluster.URL, `DELETE FROM secondaries`)
	starting := func() []schemas.Location {
		locations, err := s.StartingLocations(ctx, 1)
		fixture.Must(t, err)
		return locations
	}
	told := starting()
	if len(told) != 1 || told[0].Mode != schemas.Detached || told[0].Ballot != 2 {
		t.Fatalf("it is told %+v", told)
	}
	for _, other := range []schemas.AcknowledgeTxns{{Partition: s.ref, Node: 1}, {Partition: s.ref, Node: 2, ThroughBallot: 2}} {
		fixture.Must(t, s.AcknowledgeTxns(ctx, other))
	}
	s.expect(t, schemas.TxnRejectPending, schemas.TxnOpen)
	fixture.Must(t, s.AcknowledgeTxns(ctx, schemas.AcknowledgeTxns{Partition: s.ref, Node: 1, ThroughBallot: told[0].Ballot}))
	s.expect(t, schemas.TxnRejectAcknowledged, schemas.TxnOpen)
	if told = starting(); len(told) != 0 {
		t.Fatalf("it is still told %+v", told)
	}
}
