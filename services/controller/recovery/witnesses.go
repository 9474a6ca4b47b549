package recovery

import (
	"context"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/rest"
	safekeeper "github.com/pgvarve/varve/services/safekeeper/client"
)

// witnessWait lets a safekeeper that is starting beside the controller be heard.
const witnessWait = 2 * time.Second

// witnesses are the safekeepers, for one comparison. They prune only what a catalog has
// committed. One that is silent costs a single wait, for no cluster should stand still for it.
type witnesses struct {
	token  schemas.Secret
	silent map[schemas.NodeID]bool
}

// prunedPast reports whether a member lacks WAL that the catalog thinks a partition still needs.
func (w *witnesses) prunedPast(ctx context.Context, c *catalog.Catalog, l catalog.Timeline, index schemas.PartitionIndex) (bool, error) {
	committed, err := c.CommittedLSN(ctx, l.Ref, index)
	if err != nil || committed == 0 {
		return false, err
	}
	route, err := c.SafekeeperRoute(ctx, l.Configuration)
	if err != nil {
		return false, err
	}
	for _, node := range route.Nodes {
		if w.oldest(ctx, node, l.Ref) > committed {
			return true, nil
		}
	}
	return false, ctx.Err()
}

// oldest returns zero if the safekeeper cannot say.
func (w *witnesses) oldest(ctx context.Context, node schemas.Node, ref schemas.TimelineRef) schemas.LSN {
	if w.silent[node.ID] {
		return 0
	}
	ctx, cancel := context.WithTimeout(ctx, witnessWait)
	defer cancel()
	var status safekeeper.Status
	err := rest.Retry(ctx, func() (err error) {
		status, err = safekeeper.New(node, w.token).Status(ctx, ref)
		return err
	})
	w.silent[node.ID] = schemas.Retryable(err)
	return status.OldestLSN
}
