package reconciler

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/rest"
)

const (
	heartbeatTimeout = 3 * time.Second
	maxMisses        = 3 // In a row, before a node is offline.
)

// start is one start of a node. What an earlier one missed does not count against it.
type start struct {
	role schemas.Role
	id   schemas.NodeID
	at   int64
}

func (r *Reconciler) heartbeat(ctx context.Context) (failures error) {
	nodes, err := r.catalog.Registrations(ctx)
	if err != nil {
		return err
	}
	answered := make([]bool, len(nodes))
	inParallel(len(nodes), func(i int) { answered[i] = r.answers(ctx, nodes[i].API) })

	misses := map[start]int{}
	for i, node := range nodes {
		key := start{node.Role, node.ID, node.At.UnixMicro()}
		if answered[i] {
			failures = errors.Join(failures, r.mark(ctx, node, schemas.Active))
		} else if misses[key] = r.misses[key] + 1; misses[key] >= maxMisses {
			failures = errors.Join(failures, r.mark(ctx, node, schemas.Offline))
		}
	}
	r.misses = misses
	return failures
}

func (r *Reconciler) answers(ctx context.Context, api string) bool {
	ctx, cancel := context.WithTimeout(ctx, heartbeatTimeout)
	defer cancel()
	body, err := rest.NewClient(api, r.token).Stream(ctx, http.MethodGet, "/healthz", nil)
	if err != nil {
		return false
	}
	defer body.Close()
	_, err = io.Copy(io.Discard, body) // So that the connection is used again.
	return err == nil
}

func (r *Reconciler) mark(ctx context.Context, node catalog.Registration, availability schemas.Availability) error {
	if node.Availability == availability {
		return nil
	}
	slog.Info("a node's availability has changed", "role", node.Role, "node", node.ID, "availability", availability)
	return r.catalog.SetAvailability(ctx, node, availability)
}
