package client

import (
	"context"
	"log/slog"
	"slices"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/schemas/wire"
	"github.com/pgvarve/varve/services/safekeeper/internal/protocol"
)

const (
	firstPause = 5 * time.Millisecond
	lastPause  = 250 * time.Millisecond
)

func checkRoute(ref schemas.TimelineRef, route schemas.SafekeeperRoute) error {
	seen := map[schemas.NodeID]bool{}
	for _, node := range route.Nodes {
		if node.ID != 0 && node.Data != "" {
			seen[node.ID] = true
		}
	}
	if len(seen) == 0 || len(seen) != len(route.Nodes) {
		return schemas.Errorf(schemas.CodeInvalid, "%v cannot be the safekeepers of timeline %s: name each once, with its id and data address", route.Nodes, ref)
	}
	return nil
}

// CheckProposerRoute refuses a route that no proposer could use. Its nodes may lack ids.
func CheckProposerRoute(ref schemas.TimelineRef, route schemas.SafekeeperRoute) error {
	usable := len(route.Nodes) > 0
	for i, node := range route.Nodes {
		repeats := func(other schemas.Node) bool { return other.ID == node.ID && (node.ID != 0 || other.Data == node.Data) }
		usable = usable && node.Data != "" && !slices.ContainsFunc(route.Nodes[:i], repeats)
	}
	if !usable {
		return schemas.Errorf(schemas.CodeInvalid, "%v cannot be the safekeepers of timeline %s: name each once, with its data address", route.Nodes, ref)
	}
	return nil
}

// converse opens a connection for talk, and closes it when talk returns or ctx ends.
func converse(ctx context.Context, node schemas.Node, token schemas.Secret, open protocol.Open, talk func(*wire.Conn) error) error {
	conn, err := wire.Dial(ctx, node.Data, protocol.WAL, token)
	if err != nil {
		return err
	}
	defer conn.Close()
	stop := context.AfterFunc(ctx, func() { _ = conn.Close() })
	defer stop()
	open.Node = node.ID
	if _, err := conn.Write(protocol.AppendOpen(nil, open)); err != nil {
		return err
	}
	return talk(conn)
}

// redial repeats attempt until ctx ends, and logs the first failure of each outage.
func redial(ctx context.Context, ref schemas.TimelineRef, node schemas.NodeID, attempt func() error) {
	for pause := firstPause; ctx.Err() == nil; pause = min(2*pause, lastPause) {
		began := time.Now()
		err := attempt()
		if time.Since(began) > 4*lastPause {
			pause = firstPause
		}
		if pause == firstPause && ctx.Err() == nil {
			slog.Info("Waiting for a safekeeper", "timeline", ref, "safekeeper", node, "error", err)
		}
		sleep(ctx, pause)
	}
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}
