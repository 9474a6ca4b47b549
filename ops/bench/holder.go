package main

import (
	"context"
	"fmt"
	"time"

	"github.com/pgvarve/varve/ops/internal/harness"
	"github.com/pgvarve/varve/ops/internal/local"
	"github.com/pgvarve/varve/schemas"
	controller "github.com/pgvarve/varve/services/controller/client"
	pageserver "github.com/pgvarve/varve/services/pageserver/client"
)

// holder is the pageserver of a tenant that has one partition.
type holder struct {
	*pageserver.Client
	route schemas.TenantRoute
	token schemas.Secret
}

func controllerOf(cli harness.CLI) (*controller.Client, schemas.Secret, error) {
	cluster, err := local.Open(cli.Dir)
	return controller.New(cluster.API(), cluster.Token), cluster.Token, err
}

func newTenant(cli harness.CLI, name string) (h holder, err error) {
	tenant, err := harness.JSON[schemas.Tenant](cli, "tenant", "create", name)
	if err != nil {
		return h, err
	}
	api, token, err := controllerOf(cli)
	if err != nil {
		return h, err
	}
	route, err := api.Route(context.Background(), tenant.ID)
	if err != nil {
		return h, err
	}
	return holder{Client: pageserver.New(route.Partitions[0].Node, token), route: route, token: token}, nil
}

// store returns once the pageserver has ingested a timeline up to lsn, uploaded it and committed.
func (h holder) store(timeline schemas.TimelineID, lsn schemas.LSN) error {
	ctx, cancel := context.WithTimeout(context.Background(), waitLimit)
	defer cancel()
	partition := schemas.PartitionRef{Tenant: h.route.Tenant}
	for {
		status, err := h.Status(ctx, partition)
		switch now := status.Timelines[timeline]; {
		case err != nil:
			return fmt.Errorf("the pageserver has not stored %s: %w", lsn, err)
		case now.RemoteConsistent >= lsn:
			return nil
		case now.LastRecord < lsn:
			time.Sleep(10 * time.Millisecond)
		default:
			if _, err := h.Commit(ctx, partition, h.route.Partitions[0].Ballot); err != nil {
				return err
			}
		}
	}
}

func walPosition(url string) (schemas.LSN, error) {
	text, err := answer[string](url, "SELECT pg_current_wal_flush_lsn()::text")
	if err != nil {
		return 0, err
	}
	return schemas.ParseLSN(text)
}
