package catalog

import (
	"cmp"
	"context"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// Scheduler chooses pageservers from one reading of their loads, to which it adds its own
// choices. So one reading serves a batch. It is not safe for concurrent use.
type Scheduler struct {
	nodes []*candidate // By id.
}

// candidate is a pageserver with its load.
type candidate struct {
	Node
	lost                bool
	attached, secondary int
	shares              map[schemas.TenantID]int // Attached partitions, of the tenants being placed.
}

func (n Node) takesWork() bool {
	return n.isOpen() && n.Availability == schemas.Active
}

func (n Node) isLeaving() bool {
	return n.Policy == schemas.PolicyDecommissioning || n.Policy == schemas.PolicyDecommissioned
}

// Scheduler returns one that can place the given partitions.
func (c *Catalog) Scheduler(ctx context.Context, partitions []Partition) (*Scheduler, error) {
	return newScheduler(ctx, c.pool, partitions)
}

func newScheduler(ctx context.Context, q querier, partitions []Partition) (*Scheduler, error) {
	tenants := make([]string, len(partitions))
	for i, p := range partitions {
		tenants[i] = p.Ref.Tenant.String()
	}
	scan := func(row pgx.CollectableRow) (*candidate, error) {
		n := &candidate{}
		return n, row.Scan(&n.ID, &n.Zone, &n.Availability, &n.Policy, &n.lost, &n.attached, &n.secondary, &n.shares)
	}
	nodes, err := collect(ctx, q, scan, `
		SELECT id, zone, availability, policy, `+isGivenUp+`,
		       (SELECT count(*) FROM partitions WHERE node = n.id), (SELECT count(*) FROM secondaries WHERE node = n.id),
		       (SELECT coalesce(json_object_agg(replace(tenant_id::text, '-', ''), count), '{}') FROM (
		           SELECT tenant_id, count(*) FROM partitions WHERE node = n.id AND tenant_id = ANY($1::text[]::uuid[]) GROUP BY tenant_id) shares)
		FROM nodes n WHERE role = 'pageserver' ORDER BY id`, tenants)
	return &Scheduler{nodes: nodes}, err
}

func (s *Scheduler) where(holds func(*candidate) bool) []*candidate {
	return slices.DeleteFunc(slices.Clone(s.nodes), func(n *candidate) bool { return !holds(n) })
}

// Successor chooses where a partition goes when it leaves from, or returns zero if there
// is no such node. warmth gives the bytes that a secondary has of it.
func (s *Scheduler) Successor(p Partition, from schemas.NodeID, warmth func(schemas.NodeID) int64) schemas.NodeID {
	// In the middle of a move, the other end has the partition loaded.
	for _, n := range s.nodes {
		if n.ID != from && (n.ID == p.Node && n.Availability == schemas.Active || n.ID == p.RouteNode && n.takesWork()) {
			return n.ID
		}
	}
	able := s.where(func(n *candidate) bool { return n.ID != from && n.takesWork() })
	if len(able) == 0 {
		return 0
	}
	heat := func(n *candidate) int64 {
		if !slices.Contains(p.Secondaries, n.ID) {
			return -1
		}
		return warmth(n.ID)
	}
	hottest := heat(slices.MaxFunc(able, func(a, b *candidate) int { return cmp.Compare(heat(a), heat(b)) }))
	return s.attach(p.Ref.Tenant, slices.DeleteFunc(able, func(n *candidate) bool { return heat(n) < hottest })).ID
}

// attach spreads first a tenant's own partitions, and then all, over nodes and zones.
func (s *Scheduler) attach(tenant schemas.TenantID, among []*candidate) *candidate {
	zoneShare, zoneLoad := map[string]int{}, map[string]int{}
	for _, n := range s.nodes {
		zoneShare[n.Zone] += n.shares[tenant]
		zoneLoad[n.Zone] += n.attached
	}
	best := slices.MinFunc(among, func(a, b *candidate) int {
		return cmp.Or(a.shares[tenant]-b.shares[tenant], zoneShare[a.Zone]-zoneShare[b.Zone], a.attached-b.attached, zoneLoad[a.Zone]-zoneLoad[b.Zone])
	})
	best.attached++
	best.shares[tenant]++
	return best
}

// addSecondaries extends chosen to wanted nodes, as far as among allows. It prefers a node
// that answers, then a zone with few copies of the partition, then a light load.
func (s *Scheduler) addSecondaries(holder schemas.NodeID, chosen []schemas.NodeID, wanted int, among func(*candidate) bool) []schemas.NodeID {
	hasCopy := func(n *candidate) bool { return n.ID == holder || slices.Contains(chosen, n.ID) }
	for len(chosen) < wanted {
		spare := s.where(func(n *candidate) bool { return !hasCopy(n) && among(n) })
		if len(spare) == 0 {
			break
		}
		copies := map[string]int{}
		for _, n := range s.where(hasCopy) {
			copies[n.Zone]++
		}
		best := slices.MinFunc(spare, func(a, b *candidate) int {
			return cmp.Or(a.silence()-b.silence(), copies[a.Zone]-copies[b.Zone], a.secondary-b.secondary)
		})
		best.secondary++
		chosen = append(chosen, best.ID)
	}
	return chosen
}

func (n *candidate) silence() int {
	if n.Availability == schemas.Active {
		return 0
	}
	return 1
}

// secondaries returns those that a partition should have. A lost one stays until there
// is a replacement, for its disk may come back warm.
func (s *Scheduler) secondaries(p Partition, wanted int) []schemas.NodeID {
	present := func(n *candidate) bool { return slices.Contains(p.Secondaries, n.ID) }
	for _, n := range s.where(present) {
		n.secondary--
	}
	chosen := s.addSecondaries(p.Node, nil, wanted, func(n *candidate) bool { return present(n) && !n.isLeaving() && !n.lost })
	chosen = s.addSecondaries(p.Node, chosen, wanted, (*candidate).takesWork)
	return s.addSecondaries(p.Node, chosen, wanted, func(n *candidate) bool { return present(n) && !n.isLeaving() })
}
