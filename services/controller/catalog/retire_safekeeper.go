package catalog

import (
	"cmp"
	"context"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

const ofSafekeeper = ` WHERE role = 'safekeeper' AND id = $1`

// Departure is a safekeeper that a workflow is decommissioning.
type Departure struct {
	Node      schemas.NodeID
	Operation schemas.OperationID
	Run       string // The workflow's first.
}

const selectDepartures = `SELECT id, leaving_operation, leaving_run FROM nodes WHERE leaving_run IS NOT NULL `

// Departures returns those under way. The controller calls off each whose run has ended.
func (c *Catalog) Departures(ctx context.Context) ([]Departure, error) {
	return collect(ctx, c.pool, pgx.RowToStructByPos[Departure], selectDepartures)
}

// withSafekeeper runs change while no safekeeper is given a timeline. It refuses a node
// that any run but the given one is decommissioning.
func (c *Catalog) withSafekeeper(ctx context.Context, id schemas.NodeID, run string, change func(pgx.Tx, fleet, schemas.Safekeeper) error) error {
	return c.transact(ctx, func(tx pgx.Tx) error {
		f, err := lockFleet(ctx, tx)
		if err != nil {
			return err
		}
		node, err := f.find(id)
		if err != nil {
			return err
		}
		rivals, err := collect(ctx, tx, pgx.RowToStructByPos[Departure], selectDepartures+`AND id = $1 AND leaving_run <> $2`, id, run)
		if err != nil {
			return err
		}
		if len(rivals) > 0 {
			return schemas.Errorf(schemas.CodeConflict, "safekeeper %d is being decommissioned by operation %s: wait for it with `varve op wait %[2]s`, or cancel it", id, rivals[0].Operation)
		}
		return change(tx, f, *node)
	})
}

// SetSafekeeperStatus records an operator's word, and moves no timeline. A node that is set
// decommissioned is given nothing new; if it holds nothing, it is retired for good.
func (c *Catalog) SetSafekeeperStatus(ctx context.Context, id schemas.NodeID, status schemas.SafekeeperStatus) error {
	return c.withSafekeeper(ctx, id, "", func(tx pgx.Tx, _ fleet, node schemas.Safekeeper) error {
		policy, availability := schemas.PolicyActive, node.Availability
		switch {
		case status == schemas.SafekeeperDecommissioned:
			if retired, err := retireIfEmpty(ctx, tx, id); err != nil || retired {
				return err
			}
			policy = schemas.PolicyDecommissioning
		case node.Policy == schemas.PolicyDecommissioned:
			return errDecommissioned(schemas.RoleSafekeeper, id)
		case status == schemas.SafekeeperOffline:
			availability = schemas.Offline
		case node.DiskLost:
			return errDiskLost(id)
		case node.Status == schemas.SafekeeperOffline:
			availability = schemas.Active // Until heartbeats say otherwise, as after a start.
		}
		_, err := tx.Exec(ctx, `UPDATE nodes SET status = $2, policy = $3, availability = CASE WHEN lost THEN 'offline' ELSE $4 END`+ofSafekeeper, id, status, policy, availability)
		return err
	})
}

// retireIfEmpty also forgets what the node has missed, for it will never return.
func retireIfEmpty(ctx context.Context, tx pgx.Tx, id schemas.NodeID) (retired bool, err error) {
	if err := tx.QueryRow(ctx, `SELECT NOT EXISTS (SELECT FROM timelines l WHERE `+involves+`)`, id).Scan(&retired); err != nil || !retired {
		return false, err
	}
	return true, execEach(ctx, tx, []string{
		`UPDATE nodes SET status = 'decommissioned', policy = 'Decommissioned', availability = 'offline', leaving_run = NULL, leaving_operation = NULL` + ofSafekeeper,
		`DELETE FROM pending_safekeeper_ops WHERE node = $1`,
		`DELETE FROM pending_horizons WHERE node = $1`,
	}, id)
}

// CheckDeparture is the check for BeginDeparture.
func (c *Catalog) CheckDeparture(ctx context.Context, id schemas.NodeID) error {
	return c.withSafekeeper(ctx, id, "", func(tx pgx.Tx, f fleet, node schemas.Safekeeper) error { return admitDeparture(ctx, tx, f, node) })
}

// BeginDeparture keeps new timelines away from a safekeeper. It is refused unless the others
// can take all that it holds.
func (c *Catalog) BeginDeparture(ctx context.Context, d Departure) error {
	return c.withSafekeeper(ctx, d.Node, d.Run, func(tx pgx.Tx, f fleet, node schemas.Safekeeper) error {
		if err := admitDeparture(ctx, tx, f, node); err != nil {
			return err
		}
		_, err := tx.Exec(ctx, `UPDATE nodes SET policy = 'Decommissioning', leaving_run = $2, leaving_operation = $3`+ofSafekeeper+` AND policy <> 'Decommissioned'`,
			d.Node, d.Run, d.Operation)
		return err
	})
}

func admitDeparture(ctx context.Context, tx pgx.Tx, f fleet, node schemas.Safekeeper) error {
	if node.Policy == schemas.PolicyDecommissioned {
		return nil
	}
	others := slices.DeleteFunc(slices.Clone(f), func(other schemas.Safekeeper) bool { return other.ID == node.ID || inService(other) != nil })
	if len(others) < membersPerTimeline {
		return schemas.Errorf(schemas.CodeConflict, "cannot decommission safekeeper %d: a branch needs %d, and only %d would remain; start another with a new id first",
			node.ID, membersPerTimeline, len(others))
	}
	sets, err := collect(ctx, tx, pgx.RowTo[[]schemas.NodeID], `SELECT DISTINCT sk_set FROM timelines WHERE $1 = ANY(sk_set)`, node.ID)
	for _, set := range sets {
		desired, refusal := f.replace(set, node.ID, 0)
		if refusal = cmp.Or(refusal, f.admitChange(set, desired)); refusal != nil {
			return schemas.Errorf(schemas.CodeConflict, "cannot decommission safekeeper %d: %w", node.ID, refusal)
		}
	}
	return err
}

// CompleteDeparture retires a safekeeper for good. It is refused while the node has a timeline.
func (c *Catalog) CompleteDeparture(ctx context.Context, d Departure) error {
	return c.withSafekeeper(ctx, d.Node, d.Run, func(tx pgx.Tx, _ fleet, node schemas.Safekeeper) error {
		if node.Policy == schemas.PolicyActive {
			return schemas.Errorf(schemas.CodeStale, "the decommissioning of safekeeper %d has been called off: start it again", d.Node)
		}
		if retired, err := retireIfEmpty(ctx, tx, d.Node); err != nil || retired {
			return err
		}
		return schemas.Errorf(schemas.CodeConflict, "safekeeper %d still holds timelines: run `varve safekeeper decommission %[1]d` again", d.Node)
	})
}

// CallOffDeparture puts a safekeeper back in service, and reports whether it is too late
// for that. The timelines that have left it stay where they are.
func (c *Catalog) CallOffDeparture(ctx context.Context, d Departure) (retired bool, err error) {
	_, err = c.pool.Exec(ctx, `
		UPDATE nodes SET leaving_run = NULL, leaving_operation = NULL, policy = CASE WHEN status = 'decommissioned' THEN policy ELSE 'Active' END`+
		ofSafekeeper+` AND leaving_run = $2`, d.Node, d.Run)
	if err != nil {
		return false, explain(err)
	}
	node, err := c.FindNode(ctx, schemas.RoleSafekeeper, d.Node)
	return node.Policy == schemas.PolicyDecommissioned, err
}
