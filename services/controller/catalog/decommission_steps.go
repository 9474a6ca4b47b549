package catalog

import (
	"context"

	"github.com/jackc/pgx/v5"
)

// changeDecommission returns the decommission as change has left it.
func (c *Catalog) changeDecommission(ctx context.Context, id ClaimID, change func(pgx.Tx, *Decommission) error) (d Decommission, err error) {
	err = c.inTurn(ctx, func(tx pgx.Tx) error {
		if d, err = findDecommission(ctx, tx, id); err != nil {
			return err
		}
		return change(tx, &d)
	})
	return d, err
}

// BeginRevocation closes the pageserver to partitions, unless it still has a part in one.
// Then the phase stays Emptying.
func (c *Catalog) BeginRevocation(ctx context.Context, id ClaimID) (Decommission, error) {
	return c.changeDecommission(ctx, id, func(tx pgx.Tx, d *Decommission) error {
		if d.Phase != Emptying {
			return d.Expect(Revoking, Revoked)
		}
		// This waits for placements in flight, and later ones wait for it.
		if _, err := tx.Exec(ctx, `SELECT FROM nodes WHERE role = 'pageserver' AND id = $1 FOR UPDATE`, d.Node); err != nil {
			return err
		}
		var needed bool
		err := tx.QueryRow(ctx, `
			SELECT EXISTS (SELECT FROM partitions WHERE node = $1 OR node IS NOT NULL AND route_node = $1)
			    OR EXISTS (SELECT FROM secondaries WHERE node = $1)
			    OR EXISTS (SELECT FROM claims WHERE released_at IS NULL AND $1 IN (source, target))`, d.Node).Scan(&needed)
		if err != nil || needed {
			return err
		}
		return d.advance(ctx, tx, Revoking)
	})
}

// RecordRevocation is a decommission's point of no return.
func (c *Catalog) RecordRevocation(ctx context.Context, id ClaimID) error {
	_, err := c.changeDecommission(ctx, id, func(tx pgx.Tx, d *Decommission) error {
		if d.Phase != Revoking {
			return d.Expect(Revoked, Retired)
		}
		return d.advance(ctx, tx, Revoked)
	})
	return err
}

// RetirePageserver acknowledges the txns of a pageserver that can upload no more, and
// refuses its id for good. None of them is open, for it has no partition.
func (c *Catalog) RetirePageserver(ctx context.Context, id ClaimID) error {
	_, err := c.changeDecommission(ctx, id, func(tx pgx.Tx, d *Decommission) error {
		if d.Phase != Revoked {
			return d.Expect(Retired)
		}
		err := execEach(ctx, tx, []string{
			`UPDATE txns SET state = 'reject_acknowledged' WHERE node = $1 AND state = 'reject_pending'`,
			`DELETE FROM pending_locations WHERE node = $1`,
			`UPDATE nodes SET policy = 'Decommissioned', availability = 'offline' WHERE role = 'pageserver' AND id = $1`,
		}, d.Node)
		if err != nil {
			return err
		}
		return d.advance(ctx, tx, Retired)
	})
	return err
}

// RestorePageserver undoes a decommission, unless it is past its point of no return.
func (c *Catalog) RestorePageserver(ctx context.Context, id ClaimID) (Decommission, error) {
	return c.changeDecommission(ctx, id, func(tx pgx.Tx, d *Decommission) error {
		if d.Phase != Emptying && d.Phase != Revoking {
			return nil
		}
		return d.restore(ctx, tx)
	})
}

func (d *Decommission) restore(ctx context.Context, tx pgx.Tx) error {
	if err := d.setPolicy(ctx, tx, d.Former); err != nil {
		return err
	}
	return d.advance(ctx, tx, Restored)
}

// AbandonDecommission is for one whose run has died. It is undone if the credentials are
// untouched. Otherwise it is left for another run to finish.
func (c *Catalog) AbandonDecommission(ctx context.Context, id ClaimID) (Decommission, error) {
	return c.changeDecommission(ctx, id, func(tx pgx.Tx, d *Decommission) (err error) {
		switch d.Phase {
		case Emptying:
			err = d.restore(ctx, tx)
		case Revoking, Revoked:
			d.Abandoned = true
			_, err = tx.Exec(ctx, `UPDATE decommissions SET abandoned = true WHERE run_id = $1`, id)
		}
		return err
	})
}
