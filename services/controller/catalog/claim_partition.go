package catalog

import (
	"context"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// ClaimPartition starts a move: it makes the target a secondary. Branches may be
// created and deleted while the claim is held.
func (c *Catalog) ClaimPartition(ctx context.Context, holder Holder, in schemas.RelocateInput) (Claim, error) {
	return c.acquire(ctx, holder, func(tx pgx.Tx) (Claim, error) {
		tenant, err := lockReadyTenant(ctx, tx, in.Tenant)
		if err != nil {
			return Claim{}, err
		}
		move, err := planMove(ctx, tx, tenant, in.Partition, in.To)
		if err != nil {
			return Claim{}, err
		}
		if in.Job != 0 {
			if err := claimForJob(ctx, tx, holder.ID, in, move); err != nil {
				return Claim{}, err
			}
		}
		claim := Claim{Tenant: tenant.ID, Move: move}
		if err := setSecondary(ctx, tx, claim.PartitionRef(), move.Target, true); err != nil {
			return Claim{}, err
		}
		return claim, admitMove(ctx, tx) // Last, for it holds up every other move until the commit.
	})
}

func planMove(ctx context.Context, tx pgx.Tx, tenant Tenant, index schemas.PartitionIndex, to schemas.NodeID) (Move, error) {
	if uint32(index) >= uint32(tenant.Partitions) {
		return Move{}, schemas.Errorf(schemas.CodeNotFound,
			"tenant %s has no partition %d: it has %d, numbered from 0", tenant.Name, index, tenant.Partitions)
	}
	subject := fmt.Sprintf("partition %d of tenant %s", index, tenant.Name)
	target, err := findNode(ctx, tx, schemas.RolePageserver, to)
	if err != nil {
		return Move{}, err
	}
	if err := refuseRivals(ctx, tx, tenant.ID, subject, `partition = $2`, index); err != nil {
		return Move{}, err
	}
	p, err := findPartition(ctx, tx, schemas.PartitionRef{Tenant: tenant.ID, Index: index})
	switch {
	case schemas.CodeOf(err) == schemas.CodeNotFound:
		return Move{}, schemas.Errorf(schemas.CodeConflict, "%s is a child that its split has yet to register: see `varve op list`, and wait for that", subject)
	case err != nil:
		return Move{}, err
	case p.Node == to:
		return Move{}, schemas.Errorf(schemas.CodeConflict,
			"%s is already on pageserver %d: choose another from `varve pageserver list`", subject, to)
	case !target.isOpen():
		return Move{}, refusePolicy(subject, target)
	case target.Availability != schemas.Active:
		return Move{}, schemas.Errorf(schemas.CodeConflict,
			"cannot move %s to pageserver %d, which is offline: start it, or choose another from `varve pageserver list`", subject, to)
	}
	return Move{Index: index, Source: p.Node, Target: to, TargetWasSecondary: slices.Contains(p.Secondaries, to)}, nil
}

func refusePolicy(subject string, target Node) error {
	return schemas.Errorf(schemas.CodeConflict,
		"cannot move %s to pageserver %d, whose policy is %s: choose one that is Active in `varve pageserver list`", subject, target.ID, target.Policy)
}

// CutOver raises the ballot, rejects the source's txn and opens the target's.
// Endpoints go on reading from the source.
func (c *Catalog) CutOver(ctx context.Context, id ClaimID) error {
	return c.fenced(ctx, id, []Phase{Working}, func(tx pgx.Tx, claim Claim) error {
		target, err := findNode(ctx, tx, schemas.RolePageserver, claim.Move.Target)
		if err != nil {
			return err
		}
		if !target.isOpen() {
			return refusePolicy("the partition", target)
		}
		return attach(ctx, tx, claim.PartitionRef(), claim.Move.Target, claim.Move.Source)
	})
}

// MoveBack undoes a move. If it had been cut over, the source gets a new ballot and
// txn: the old ones stay rejected, for the target may have committed. After a failover,
// the partition stays where that put it.
func (c *Catalog) MoveBack(ctx context.Context, id ClaimID) error {
	return c.fenced(ctx, id, []Phase{Undoing}, func(tx pgx.Tx, claim Claim) error {
		ref, move := claim.PartitionRef(), claim.Move
		if !claim.Overtaken {
			if err := attach(ctx, tx, ref, move.Source, move.Target); err != nil {
				return err
			}
		}
		if p, err := findPartition(ctx, tx, ref); err != nil || p.Node == move.Target {
			return err
		}
		if err := setSecondary(ctx, tx, ref, move.Target, move.TargetWasSecondary); err != nil {
			return err
		}
		return routeToHolder(ctx, tx, ref)
	})
}

// settleOnTarget routes endpoints to the target. The source stays as a secondary only
// if the tenant would otherwise have too few.
func settleOnTarget(ctx context.Context, tx pgx.Tx, claim Claim) error {
	p, err := findPartition(ctx, tx, claim.PartitionRef())
	if err != nil {
		return err
	}
	if p.Node != claim.Move.Target {
		return schemas.Errorf(schemas.CodeStale, "partition %s is on pageserver %d, not on the target: relocate it again", p.Ref, p.Node)
	}
	var wanted int
	if err := tx.QueryRow(ctx, `SELECT secondaries FROM tenants WHERE id = $1`, claim.Tenant).Scan(&wanted); err != nil {
		return err
	}
	if err := setSecondary(ctx, tx, p.Ref, claim.Move.Source, len(p.Secondaries) <= wanted); err != nil {
		return err
	}
	return routeToHolder(ctx, tx, p.Ref)
}

// rejected is the state that an open txn takes when a placement change ends it. One
// that no session was handed has uploaded nothing, and nobody would acknowledge it.
const rejected = `CASE WHEN session IS NULL THEN 'reject_acknowledged' ELSE 'reject_pending' END`

// attach hands the partition to node, with a new ballot and txn, if previous has it.
// Previous becomes a secondary, so that it keeps its layers.
func attach(ctx context.Context, tx pgx.Tx, ref schemas.PartitionRef, node, previous schemas.NodeID) error {
	moved, err := tx.Exec(ctx, `
		UPDATE partitions SET node = $3, ballot = ballot + 1, revision = revision + 1, last_txn = last_txn + 1
		WHERE tenant_id = $1 AND index = $2 AND node = $4`, ref.Tenant, ref.Index, node, previous)
	if err != nil || moved.RowsAffected() == 0 {
		return err
	}
	err = execEach(ctx, tx, []string{
		`UPDATE txns SET state = ` + rejected + `, ended_at = now() WHERE tenant_id = $1 AND partition = $2 AND state = 'open'`,
		`INSERT INTO txns (tenant_id, partition, id, node, ballot, state, base_txn)
		 SELECT tenant_id, index, last_txn, node, ballot, 'open', committed_txn FROM partitions WHERE tenant_id = $1 AND index = $2`,
	}, ref.Tenant, ref.Index)
	if err != nil {
		return err
	}
	if err := setSecondary(ctx, tx, ref, node, false); err != nil {
		return err
	}
	return setSecondary(ctx, tx, ref, previous, true)
}

// setSecondary adds or removes a secondary, and raises the revision if that is a change.
func setSecondary(ctx context.Context, tx pgx.Tx, ref schemas.PartitionRef, node schemas.NodeID, is bool) error {
	change := `DELETE FROM secondaries WHERE tenant_id = $1 AND partition = $2 AND node = $3`
	if is {
		change = `INSERT INTO secondaries (tenant_id, partition, node) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING`
	}
	_, err := tx.Exec(ctx, `
		WITH changed AS (`+change+` RETURNING node)
		UPDATE partitions SET revision = revision + 1 WHERE tenant_id = $1 AND index = $2 AND EXISTS (SELECT FROM changed)`,
		ref.Tenant, ref.Index, node)
	return err
}

func routeToHolder(ctx context.Context, tx pgx.Tx, ref schemas.PartitionRef) error {
	if err := keepUnnotifiedRoute(ctx, tx, ref); err != nil {
		return err
	}
	_, err := tx.Exec(ctx, `UPDATE partitions SET route_node = node, route_ballot = ballot WHERE tenant_id = $1 AND index = $2`, ref.Tenant, ref.Index)
	return err
}
