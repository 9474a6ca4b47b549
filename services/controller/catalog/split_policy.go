package catalog

import (
	"context"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// SplitCandidate is a tenant that the controller may have to split.
type SplitCandidate struct {
	ID        schemas.TenantID
	Name      string
	Count     schemas.PartitionCount
	Threshold int64
	// Timelines are main, and some of the branches that can be growing: those with an endpoint.
	Timelines []schemas.TimelineID
}

// SplitCandidates returns some of the tenants that have a split_threshold, and could be split now.
func (c *Catalog) SplitCandidates(ctx context.Context) ([]SplitCandidate, error) {
	const maxTimelines = 8
	return collect(ctx, c.pool, pgx.RowToStructByPos[SplitCandidate], `
		SELECT t.id, t.name, t.partitions, (t.settings->>'split_threshold')::bigint, ARRAY(
			SELECT id FROM timelines l WHERE tenant_id = t.id AND state = 'ready'
			AND (name = $3 OR EXISTS (SELECT FROM endpoints WHERE tenant_id = t.id AND timeline_id = l.id AND running))
			ORDER BY name <> $3, random() LIMIT $4)
		FROM tenants t
		WHERE t.state = 'ready' AND t.settings ? 'split_threshold' AND t.partitions < $2
		AND NOT EXISTS (SELECT FROM claims WHERE tenant_id = t.id AND workflow = 'Split' AND released_at IS NULL)
		ORDER BY random() LIMIT $1`, maxPending, int32(schemas.MaxPartitions), schemas.MainBranch, maxTimelines)
}

// Disperse chooses where a partition goes so that its tenant is spread more evenly, or
// returns zero if no move would do that. Among equals, a secondary has the layers already.
func (s *Scheduler) Disperse(p Partition) schemas.NodeID {
	tenant := p.Ref.Tenant
	at := slices.IndexFunc(s.nodes, func(n *candidate) bool { return n.ID == p.Node })
	able := s.where((*candidate).takesWork)
	if at < 0 || len(able) == 0 {
		return 0
	}
	source := s.nodes[at]
	fewest := slices.MinFunc(able, func(a, b *candidate) int { return a.shares[tenant] - b.shares[tenant] }).shares[tenant]
	if fewest+1 >= source.shares[tenant] {
		return 0
	}
	able = slices.DeleteFunc(able, func(n *candidate) bool { return n.shares[tenant] > fewest })
	if warm := s.where(func(n *candidate) bool { return slices.Contains(able, n) && slices.Contains(p.Secondaries, n.ID) }); len(warm) > 0 {
		able = warm
	}
	source.shares[tenant]--
	source.attached--
	return s.attach(tenant, able).ID
}
