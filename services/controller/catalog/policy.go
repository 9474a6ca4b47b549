package catalog

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// A pageserver's policy moves along these edges:
//
//	Active, Pause     -> Draining         BeginJob
//	Draining          -> PauseForRestart  FinishJob
//	Active            -> Filling          BeginJob
//	Filling           -> Active           FinishJob
//	Draining, Filling -> Active           StopJob, Reactivate; the node restarts, or is back from being offline
//	PauseForRestart   -> Active           Reactivate, ReopenPageservers; the node restarts
//
// A trigger takes those that follow from the node's own fate. It also stops the node's job
// when the node goes offline, or its policy changes by any other hand.

// RestartPause is how long a drained pageserver waits for its restart.
const RestartPause = 10 * time.Minute

const (
	ofPageserver = ` WHERE role = 'pageserver' AND id = $1`
	// ableToWork is Node.takesWork, as a condition on a row of nodes.
	ableToWork = `(policy IN ('Active', 'Filling') AND availability = 'active')`
	// isGivenUp is isLost for secondaries. A node that is down for its restart keeps them,
	// or its fill would find nothing to take back.
	isGivenUp = `(` + isLost + ` AND policy <> 'PauseForRestart')`
)

// isOpen reports whether the node's policy lets it be given partitions.
func (n Node) isOpen() bool {
	return n.Policy == schemas.PolicyActive || n.Policy == schemas.PolicyFilling
}

func lockPageserver(ctx context.Context, tx pgx.Tx, id schemas.NodeID) (Node, error) {
	if _, err := tx.Exec(ctx, `SELECT FROM nodes`+ofPageserver+`::bigint FOR NO KEY UPDATE`, id); err != nil {
		return Node{}, err
	}
	return findNode(ctx, tx, schemas.RolePageserver, id)
}

func writePolicy(ctx context.Context, tx pgx.Tx, id schemas.NodeID, policy schemas.Policy) error {
	_, err := tx.Exec(ctx, `UPDATE nodes SET policy = $2`+ofPageserver, id, policy)
	return err
}

// SetPolicy is for an operator. It stops the pageserver's drain or fill.
func (c *Catalog) SetPolicy(ctx context.Context, id schemas.NodeID, policy schemas.Policy) error {
	if policy != schemas.PolicyActive && policy != schemas.PolicyPause && policy != schemas.PolicyPauseForRestart {
		return schemas.Errorf(schemas.CodeInvalid,
			"cannot set the policy %q by hand: give Active, Pause or PauseForRestart; a drain, a fill and a decommission set the others", policy)
	}
	return c.inTurn(ctx, func(tx pgx.Tx) error {
		node, err := lockPageserver(ctx, tx, id)
		if err != nil {
			return err
		}
		if node.isLeaving() {
			return schemas.Errorf(schemas.CodeConflict,
				"pageserver %d is %s, so its policy cannot be set: if `varve op list` shows the decommission running, cancel that", id, node.Policy)
		}
		return writePolicy(ctx, tx, id, policy)
	})
}

// Reactivate makes a pageserver Active, if it has one of the policies.
func (c *Catalog) Reactivate(ctx context.Context, id schemas.NodeID, from ...schemas.Policy) error {
	_, err := c.pool.Exec(ctx, `UPDATE nodes SET policy = 'Active'`+ofPageserver+` AND policy = ANY($2)`, id, from)
	return explain(err)
}

// ReopenPageservers makes Active those whose restart is overdue. If partitions must fail
// over and have nowhere else to go, it does so too for those that drain or have drained.
func (c *Catalog) ReopenPageservers(ctx context.Context) ([]schemas.NodeID, error) {
	return collect(ctx, c.pool, pgx.RowTo[schemas.NodeID], `
		UPDATE nodes SET policy = 'Active' WHERE role = 'pageserver' AND (
			policy = 'PauseForRestart' AND policy_since < now() - $1::interval
			OR policy IN ('Draining', 'PauseForRestart') AND availability = 'active'
			AND NOT EXISTS (SELECT FROM nodes WHERE role = 'pageserver' AND `+ableToWork+`)
			AND EXISTS (SELECT FROM nodes n WHERE role = 'pageserver' AND `+isLost+` AND EXISTS (SELECT FROM partitions p WHERE `+dependsOn("n.id")+`)))
		RETURNING id`, RestartPause)
}

// lasting returns the policy that the node has once no drain, restart or fill is under way.
func (n Node) lasting() schemas.Policy {
	if n.Policy == schemas.PolicyPause || n.isLeaving() {
		return n.Policy
	}
	return schemas.PolicyActive
}
