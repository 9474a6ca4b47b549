package catalog

import (
	"context"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// DecommissionPhase is how far a decommission has come. The migration draws the order.
type DecommissionPhase string

// The phases.
const (
	Emptying DecommissionPhase = "emptying"
	Revoking DecommissionPhase = "revoking" // The node holds nothing, and can be given nothing.
	Revoked  DecommissionPhase = "revoked"  // Past the point of no return.
	Retired  DecommissionPhase = "finished"
	Restored DecommissionPhase = "undone"

	superseded DecommissionPhase = "superseded"
)

// Decommission is a workflow run's hold on a pageserver.
type Decommission struct {
	ID        ClaimID
	Operation schemas.OperationID
	Node      schemas.NodeID
	Phase     DecommissionPhase
	Former    schemas.Policy // What an undo restores.
	Abandoned bool           // Its run has died, and another may take over.
}

// Expect refuses a decommission that is in none of the phases.
func (d Decommission) Expect(phases ...DecommissionPhase) error {
	if slices.Contains(phases, d.Phase) {
		return nil
	}
	return schemas.Errorf(schemas.CodeStale, "this step does not belong here, for the decommission of pageserver %d is %s: see `varve op show %s`", d.Node, d.Phase, d.Operation)
}

func decommissions(ctx context.Context, q querier, where string, args ...any) ([]Decommission, error) {
	return collect(ctx, q, pgx.RowToStructByPos[Decommission], `SELECT run_id, workflow_id, node, phase, former_policy, abandoned FROM decommissions WHERE `+where, args...)
}

// Decommission returns one, held or lately released.
func (c *Catalog) Decommission(ctx context.Context, id ClaimID) (Decommission, error) {
	return findDecommission(ctx, c.pool, id)
}

func findDecommission(ctx context.Context, q querier, id ClaimID) (Decommission, error) {
	found, err := decommissions(ctx, q, `run_id = $1`, id)
	if err != nil {
		return Decommission{}, err
	}
	if len(found) == 0 {
		return Decommission{}, schemas.Errorf(schemas.CodeNotFound, "run %q decommissions nothing: see `varve op list`", id)
	}
	return found[0], nil
}

// HeldDecommissions returns those that have not ended.
func (c *Catalog) HeldDecommissions(ctx context.Context) ([]Decommission, error) {
	return decommissions(ctx, c.pool, `held ORDER BY node`)
}

// inTurn puts all changes to decommissions and jobs in order, so that two cannot each count on
// the other's pageserver.
func (c *Catalog) inTurn(ctx context.Context, change func(pgx.Tx) error) error {
	return c.transact(ctx, func(tx pgx.Tx) error {
		if _, err := tx.Exec(ctx, `SELECT pg_advisory_xact_lock(hashtextextended('decommissions', 0))`); err != nil {
			return err
		}
		return change(tx)
	})
}

// CheckDecommission is the check for ClaimPageserver.
func (c *Catalog) CheckDecommission(ctx context.Context, node schemas.NodeID) error {
	_, err := planDecommission(ctx, c.pool, node)
	return err
}

// planDecommission returns a new decommission of the node, or an abandoned one to take over.
func planDecommission(ctx context.Context, q querier, id schemas.NodeID) (none Decommission, err error) {
	node, err := findNode(ctx, q, schemas.RolePageserver, id)
	if err != nil {
		return none, err
	}
	switch held, err := decommissions(ctx, q, `held AND node = $1`, id); {
	case err != nil:
		return none, err
	case node.Policy == schemas.PolicyDecommissioned:
		return none, schemas.Errorf(schemas.CodeConflict, "pageserver %d has already been decommissioned: see `varve pageserver list`", id)
	case len(held) > 0 && held[0].Abandoned:
		return held[0], nil
	case len(held) > 0:
		return none, schemas.Errorf(schemas.CodeConflict,
			"pageserver %d is being decommissioned by operation %s: wait for it with `varve op wait %[2]s`, or cancel it", id, held[0].Operation)
	}
	var others bool
	err = q.QueryRow(ctx, `SELECT EXISTS (SELECT FROM nodes WHERE role = 'pageserver' AND id <> $1 AND `+ableToWork+`)`, id).Scan(&others)
	if err == nil && !others {
		err = schemas.Errorf(schemas.CodeConflict,
			"cannot decommission pageserver %d, the last one: no other is online with the policy Active, so add or start one first; see `varve pageserver list`", id)
	}
	return Decommission{Node: id, Phase: Emptying, Former: node.lasting()}, explain(err)
}

// ClaimPageserver starts a decommission, or takes over an abandoned one. If the run has
// claimed before, that stands.
func (c *Catalog) ClaimPageserver(ctx context.Context, holder Holder, node schemas.NodeID) (d Decommission, err error) {
	err = c.inTurn(ctx, func(tx pgx.Tx) error {
		if d, err = findDecommission(ctx, tx, holder.ID); schemas.CodeOf(err) != schemas.CodeNotFound {
			return err
		}
		if d, err = planDecommission(ctx, tx, node); err != nil {
			return err
		}
		if d.Abandoned {
			dead := d
			if err := dead.advance(ctx, tx, superseded); err != nil {
				return err
			}
		}
		d.ID, d.Operation, d.Abandoned = holder.ID, holder.Operation, false
		_, err := tx.Exec(ctx, `
			WITH forgotten AS (DELETE FROM decommissions WHERE phase IN ('undone', 'superseded') AND created_at < now() - $6::interval)
			INSERT INTO decommissions (run_id, workflow_id, node, phase, former_policy) VALUES ($1, $2, $3, $4, $5)`,
			d.ID, d.Operation, d.Node, d.Phase, d.Former, claimMemory)
		if err != nil {
			return err
		}
		return d.setPolicy(ctx, tx, schemas.PolicyDecommissioning)
	})
	return d, err
}

func (d *Decommission) advance(ctx context.Context, tx pgx.Tx, phase DecommissionPhase) error {
	d.Phase = phase
	_, err := tx.Exec(ctx, `UPDATE decommissions SET phase = $2 WHERE run_id = $1`, d.ID, phase)
	return err
}

func (d *Decommission) setPolicy(ctx context.Context, tx pgx.Tx, policy schemas.Policy) error {
	return writePolicy(ctx, tx, d.Node, policy)
}
