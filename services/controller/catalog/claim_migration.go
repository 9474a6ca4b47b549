package catalog

import (
	"cmp"
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// Selection is the timelines that a migration moves: a tenant's, to a set, or else those
// of the safekeeper From.
type Selection struct {
	Tenant string           `json:"tenant,omitempty"`
	Set    []schemas.NodeID `json:"set,omitempty"`
	From   schemas.NodeID   `json:"from,omitempty"`
	To     schemas.NodeID   `json:"to,omitempty"` // Zero for the scheduler's choice.
}

// selector is a Selection as a condition on a timeline l, with the arguments $1 and $2.
type selector struct {
	Selection
	condition string
	args      []any
}

func (s Selection) selector(ctx context.Context, tx pgx.Tx) (selector, error) {
	if s.From != 0 {
		return selector{s, involves + ` AND NOT $2 = ANY(l.sk_set)`, []any{s.From, s.To}}, nil
	}
	tenant, err := findTenant(ctx, tx, s.Tenant, "")
	s.Set = sortedSet(s.Set)
	return selector{s, `l.tenant_id = $1 AND l.state <> 'retired' AND (l.new_sk_set IS NOT NULL OR NOT (l.sk_set @> $2 AND l.sk_set <@ $2))`, []any{tenant.ID, s.Set}}, err
}

// involves is a condition on a timeline l: the safekeeper $1 is a member, or about to be one.
const involves = `($1::integer = ANY(l.sk_set || l.new_sk_set) OR (l.tenant_id, l.id) IN (
	SELECT tenant_id, timeline_id FROM membership_changes WHERE released_at IS NULL AND $1 = ANY(desired)))`

// untried is a condition on a timeline l, for the run $3.
const untried = ` AND NOT EXISTS (SELECT FROM membership_changes c WHERE (c.run_id, c.tenant_id, c.timeline_id) = ($3, l.tenant_id, l.id))`

// free is a condition on a timeline l of a tenant t: no operation holds it.
const free = ` AND t.state = 'ready' AND l.state = 'ready' AND l.new_sk_set IS NULL AND NOT ` + beingChanged + `
	AND NOT EXISTS (SELECT FROM claims c WHERE c.tenant_id = l.tenant_id AND c.released_at IS NULL AND l.id IN (c.timeline_id, c.replaces))`

// find returns selected timelines that the run has not tried, and that meet a condition.
func (s selector) find(ctx context.Context, tx pgx.Tx, run string, limit int, condition string, more ...any) ([]Timeline, error) {
	return collect(ctx, tx, scanTimeline, selectTimelines+`WHERE `+s.condition+untried+condition+` ORDER BY l.tenant_id, l.id LIMIT $4`,
		append([]any{s.args[0], s.args[1], run, limit}, more...)...)
}

// admit refuses nodes that no timeline could be moved with.
func (s Selection) admit(f fleet) error {
	if s.From == 0 {
		return f.admit(s.Set, notDecommissioned)
	}
	if _, err := f.find(s.From); err != nil || s.To == 0 {
		return err
	}
	return f.admit([]schemas.NodeID{s.To}, canJoin)
}

func (s Selection) plan(f fleet, timeline Timeline) plan {
	p := plan{timeline: timeline, desired: sortedSet(s.Set), stage: StageClaimed}
	present := timeline.Configuration.Members
	if s.From != 0 {
		p.desired, p.refusal = f.replace(present, s.From, s.To)
	}
	p.refusal = cmp.Or(p.refusal, f.admitChange(present, p.desired))
	return p
}

// ClaimMigration holds up to limit of the selected timelines that the driver has not tried,
// and returns how many. One that cannot be moved counts, and is recorded as having failed.
// If all that are left are busy with other operations, it answers CodeUnavailable.
func (c *Catalog) ClaimMigration(ctx context.Context, driver Driver, selection Selection, limit int) (int, error) {
	sets, err := c.claimBatch(ctx, driver, func(tx pgx.Tx) (plans []plan, err error) {
		timelines, err := lockSelected(ctx, tx, driver.Run, selection, limit)
		if err != nil || len(timelines) == 0 {
			return nil, err
		}
		f, err := shareFleet(ctx, tx)
		if err != nil {
			return nil, err
		}
		for _, timeline := range timelines {
			plans = append(plans, selection.plan(f, timeline))
		}
		return plans, selection.admit(f)
	})
	return len(sets), err
}

func lockSelected(ctx context.Context, tx pgx.Tx, run string, selection Selection, limit int) ([]Timeline, error) {
	s, err := selection.selector(ctx, tx)
	if err != nil {
		return nil, err
	}
	seen, err := s.find(ctx, tx, run, limit, free)
	if err != nil {
		return nil, err
	}
	tenants := make([]string, len(seen))
	for i, timeline := range seen {
		tenants[i] = timeline.Ref.Tenant.String()
	}
	if _, err := tx.Exec(ctx, `SELECT FROM tenants WHERE id = ANY($1::text[]::uuid[]) ORDER BY id FOR NO KEY UPDATE`, tenants); err != nil {
		return nil, err
	}
	locked, err := s.find(ctx, tx, run, limit, free+` AND l.tenant_id = ANY($5::text[]::uuid[])`, tenants)
	if err != nil || len(locked) > 0 {
		return locked, err
	}
	busy, err := s.find(ctx, tx, run, 1, "")
	if err != nil || len(busy) == 0 {
		return nil, err
	}
	return nil, schemas.Errorf(schemas.CodeUnavailable, "branch %s of tenant %s is busy with another operation: see `varve op list`", busy[0].Name, busy[0].Ref.Tenant)
}

// CheckMigration is the check for ClaimMigration. It returns up to limit of the moves that
// would be made now, and fails if there are some to make but none can be made.
func (c *Catalog) CheckMigration(ctx context.Context, selection Selection, limit int) (planned schemas.MigrationsStarted, err error) {
	planned.Requests = []schemas.MigrationRequest{}
	err = c.transact(ctx, func(tx pgx.Tx) error {
		s, err := selection.selector(ctx, tx)
		if err != nil {
			return err
		}
		f, err := describeSafekeepers(ctx, tx)
		if err = cmp.Or(err, selection.admit(f)); err != nil {
			return err
		}
		timelines, err := s.find(ctx, tx, "", limit, "")
		if err != nil {
			return err
		}
		var refusal error
		for _, timeline := range timelines {
			if p := selection.plan(f, timeline); p.refusal == nil {
				planned.Requests = append(planned.Requests, schemas.MigrationRequest{TimelineRef: timeline.Ref, DesiredSet: p.desired})
			} else {
				refusal = p.refusal
			}
		}
		if refusal != nil && len(planned.Requests) == 0 {
			return refusal
		}
		return tx.QueryRow(ctx, `SELECT count(*) FROM timelines WHERE sk_set @> ARRAY[$1::integer, $2]`, selection.From, selection.To).Scan(&planned.Staying)
	})
	return planned, err
}
