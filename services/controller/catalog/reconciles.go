package catalog

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// A reconcile is one partition that is changing hands: under a claim in a move, or under a
// ticket in a failover. They are counted in the catalog, so the limit is the whole cluster's.
const (
	// MaxReconciles is the most that are in flight.
	MaxReconciles = 128
	// MaxMoves leaves the rest to failovers, which so never wait for a move.
	MaxMoves = 96
	// TicketLife is the longest that a failover's ticket counts.
	TicketLife = time.Minute
)

const (
	countMoves   = `(SELECT count(*) FROM claims WHERE released_at IS NULL AND target IS NOT NULL)`
	liveTickets  = `FROM failover_tickets WHERE expires_at > now()`
	lockTheCount = `SELECT pg_advisory_xact_lock(hashtextextended('reconciles', 0))`
)

// Reconciles counts the moves in flight, and the failovers that are in flight or wait for room.
func (c *Catalog) Reconciles(ctx context.Context) (moves, failovers int, err error) {
	return countReconciles(ctx, c.pool)
}

func countReconciles(ctx context.Context, q querier) (moves, failovers int, err error) {
	err = q.QueryRow(ctx, `SELECT `+countMoves+`, (SELECT count(*) `+liveTickets+`)`).Scan(&moves, &failovers)
	return moves, failovers, explain(err)
}

// admitMove fails, to be retried, while there is no room. A failover that only waits counts
// too, and so is given the next room first. The claim must be made in the same transaction.
func admitMove(ctx context.Context, tx pgx.Tx) error {
	if _, err := tx.Exec(ctx, lockTheCount); err != nil {
		return err
	}
	return checkRoom(ctx, tx)
}

// CheckRoom fails, to be retried, while a move would not be admitted.
func (c *Catalog) CheckRoom(ctx context.Context) error { return checkRoom(ctx, c.pool) }

func checkRoom(ctx context.Context, q querier) error {
	moves, failovers, err := countReconciles(ctx, q)
	if err == nil && (moves >= MaxMoves || moves+failovers >= MaxReconciles) {
		return schemas.Errorf(schemas.CodeUnavailable,
			"waiting for room among the reconciles in flight (%d moves and %d failovers): see `varve op list`", moves, failovers)
	}
	return err
}

// Ticket is a failover's place in the queue for room.
type Ticket int64

// TakeTicket joins that queue.
func (c *Catalog) TakeTicket(ctx context.Context) (ticket Ticket, err error) {
	err = c.transact(ctx, func(tx pgx.Tx) error {
		if _, err := tx.Exec(ctx, lockTheCount); err != nil {
			return err
		}
		return tx.QueryRow(ctx, `
			WITH expired AS (DELETE FROM failover_tickets WHERE expires_at <= now())
			INSERT INTO failover_tickets (expires_at) VALUES (now() + $1::interval) RETURNING id`, TicketLife).Scan(&ticket)
	})
	return ticket, err
}

// HasRoom reports whether the ticket's turn has come. It then has room until it is returned, or expires.
func (c *Catalog) HasRoom(ctx context.Context, ticket Ticket) (room bool, err error) {
	err = c.pool.QueryRow(ctx, `SELECT `+countMoves+` + (SELECT count(*) `+liveTickets+` AND id < $1) < $2`, ticket, MaxReconciles).Scan(&room)
	return room, explain(err)
}

// ReturnTicket gives its room to the next.
func (c *Catalog) ReturnTicket(ctx context.Context, ticket Ticket) error {
	_, err := c.pool.Exec(ctx, `DELETE FROM failover_tickets WHERE id = $1`, ticket)
	return explain(err)
}
