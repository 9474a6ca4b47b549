package reconciler

import (
	"context"
	"fmt"
	"slices"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/internal/endpoints"
	"github.com/pgvarve/varve/services/controller/internal/fixture"
	pageserver "github.com/pgvarve/varve/services/pageserver/client"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
)

// splits records the counts that are asked for.
type splits struct {
	workflows
	counts []schemas.PartitionCount
}

func (s *splits) Ensure(_ context.Context, _ schemas.OperationID, _ schemas.WorkflowName, _ string, input any) (bool, error) {
	s.counts = append(s.counts, input.(schemas.SplitInput).Partitions)
	return true, nil
}

func TestTenantSplitsOnceAPartitionsSharePassesItsThreshold(t *testing.T) {
	c, started := fixture.NewCluster(t, pgtest.Start(t)), &splits{}
	main := c.AddTenant("shop").Ref
	r, err := New(c.Catalog, started, endpoints.New(c.Catalog, fixture.Token), Config{Token: fixture.Token})
	fixture.Must(t, err)
	measure := func(timeline schemas.TimelineRef, logical int64) {
		c.Pageservers[1].Answer(fmt.Sprintf("POST /v1/tenants/%s/partitions/0/timelines/%s/usage", timeline.Tenant, timeline.Timeline),
			pageserver.Usage{LogicalSize: logical, PartitionSize: 1 << 40})
	}
	expect := func(why, threshold string, want ...schemas.PartitionCount) {
		t.Helper()
		_, err := c.ChangeSettings(t.Context(), "shop", map[string]string{"split_threshold": threshold})
		fixture.Must(t, err)
		started.counts = nil
		fixture.Must(t, r.startSplits(t.Context()))
		if !slices.Equal(started.counts, want) {
			t.Errorf("%s: asked for %v partitions, want %v", why, started.counts, want)
		}
	}
	measure(main, 100<<20)
	expect("by default", "default")
	expect("at the threshold", "100MB")
	expect("past it", "60MB", 2)
	expect("turned off", "off")

	_, err = c.ClaimSplit(t.Context(), fixture.Holder(schemas.WorkflowSplit), schemas.SplitInput{Tenant: "shop", Partitions: 2})
	fixture.Must(t, err)
	expect("during a split", "1MB")
	fixture.Exec(t, c.URL, `DELETE FROM claims;
		INSERT INTO partitions (tenant_id, index, node, ballot, revision, route_node, route_ballot) SELECT id, 1, 1, 2, 2, 1, 2 FROM tenants`)
	expect("after it, with all the layers shared", "60MB")

	dev := c.AddBranch("shop", "dev").Ref
	fixture.Must(t, c.WantEndpoint(t.Context(), dev))
	measure(dev, 130<<20)
	expect("once a branch has grown", "60MB", 4)
}
