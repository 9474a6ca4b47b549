package catalog

import (
	"context"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgvarve/varve/schemas"
)

// isLost is the condition on a row of nodes. An offline node is only silent. A lost one
// has been given up by a controller that had no reason to doubt itself.
const isLost = `(availability = 'offline' AND lost_at IS NOT NULL)`

// Liveness is what heartbeats have found of the latest start of a node.
type Liveness struct {
	Registration
	Lost bool
}

// Liveness returns that of every node which heartbeats watch.
func (c *Catalog) Liveness(ctx context.Context) ([]Liveness, error) {
	registrations, err := c.Registrations(ctx)
	if err != nil {
		return nil, err
	}
	type name struct {
		Role schemas.Role
		ID   schemas.NodeID
	}
	lost, err := collect(ctx, c.pool, pgx.RowToStructByPos[name], `SELECT role, id FROM nodes WHERE `+isLost)
	nodes := make([]Liveness, len(registrations))
	for i, r := range registrations {
		nodes[i] = Liveness{Registration: r, Lost: slices.Contains(lost, name{r.Role, r.ID})}
	}
	return nodes, err
}

// SetLiveness records a node's Availability and Lost, unless it has started again since.
func (c *Catalog) SetLiveness(ctx context.Context, node Liveness) error {
	// This comes first, so that an earlier loss never shows through.
	_, err := c.pool.Exec(ctx, `
		UPDATE nodes SET lost_at = CASE WHEN $4 AND `+isLost+` THEN lost_at WHEN $4 THEN now() END
		WHERE role = $1 AND id = $2 AND registered_at = $3`, node.Role, node.ID, node.At, node.Lost)
	if err != nil {
		return explain(err)
	}
	return c.SetAvailability(ctx, node.Registration, node.Availability)
}

// Loss is a lost pageserver that partitions still depend on.
type Loss struct {
	Node schemas.NodeID
	At   time.Time
}

// Losses returns the pageservers that need a failover.
func (c *Catalog) Losses(ctx context.Context) ([]Loss, error) {
	return collect(ctx, c.pool, pgx.RowToStructByPos[Loss], `
		SELECT id, lost_at FROM nodes n WHERE role = 'pageserver' AND `+isLost+`
		AND EXISTS (SELECT FROM partitions p WHERE `+dependsOn("n.id")+`) ORDER BY id`)
}
