package local

import (
	"context"
	"time"

	"github.com/pgvarve/varve/schemas"
	controller "github.com/pgvarve/varve/services/controller/client"
)

const (
	guardTimeout = time.Second
	guardPause   = 250 * time.Millisecond
)

// catalogState is empty if the controller cannot say.
func (c Cluster) catalogState(ctx context.Context) schemas.Recovery {
	ctx, cancel := context.WithTimeout(ctx, guardTimeout)
	defer cancel()
	state, _ := controller.New(c.API(), c.Token).CatalogState(ctx)
	return state
}

func registers(role schemas.Role) bool {
	return role == schemas.RolePageserver || role == schemas.RoleSafekeeper || role == schemas.RoleCompute
}

// awaitUnlessGuarded is p.await. But a node gets no assignment, and so is not ready, while
// the catalog waits for a recovery. Then it is enough that it answers.
func (c Cluster) awaitUnlessGuarded(ctx context.Context, p *process, path string) error {
	if !registers(p.role) {
		return p.await(ctx, path)
	}
	unguarded, giveUp := context.WithCancel(ctx)
	defer giveUp()
	go func() {
		defer giveUp()
		for unguarded.Err() == nil {
			time.Sleep(guardPause)
			switch c.catalogState(unguarded).Catalog {
			case schemas.CatalogLost, schemas.CatalogBehind, schemas.CatalogRecovering:
				return
			}
		}
	}()
	if err := p.await(unguarded, path); err == nil || unguarded.Err() == nil || ctx.Err() != nil {
		return err
	}
	return p.await(ctx, "/healthz")
}
