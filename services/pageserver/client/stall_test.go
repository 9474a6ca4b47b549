package client

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pgvarve/varve/schemas"
)

func TestReadThatHangsFindsAMoveWithinASecond(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		routeTo := func(node schemas.NodeID) schemas.TenantRoute {
			return schemas.TenantRoute{Partitions: []schemas.PartitionRoute{{Ballot: schemas.Ballot(node), Node: schemas.Node{ID: node}}}}
		}
		moved := time.Now().Add(5200 * time.Millisecond)
		r := NewRouter(routeTo(1), "", func(context.Context) (schemas.TenantRoute, error) {
			if time.Now().Before(moved) {
				return routeTo(1), nil
			}
			return routeTo(2), nil
		})
		defer r.Close()
		err := r.persist(t.Context(), 0, func(l target) error {
			if l.route.Node.ID == 2 {
				return nil
			}
			select {
			case <-l.life.Done():
			case <-time.After(attemptTimeout):
			}
			return errStalled
		})
		if late := time.Since(moved); err != nil || late > time.Second {
			t.Fatalf("it took %s after the move, and gave %v", late, err)
		}
	})
}
