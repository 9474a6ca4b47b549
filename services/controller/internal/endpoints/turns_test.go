package endpoints

import (
	"context"
	"testing"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/controller/internal/fixture"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
)

func TestAStartWaitsForAnotherControllersStop(t *testing.T) {
	cluster := fixture.NewCluster(t, pgtest.Start(t))
	main := cluster.AddTenant("shop")
	other, err := catalog.Open(t.Context(), cluster.URL)
	fixture.Must(t, err)
	defer other.Close()
	s := scene{Cluster: cluster, manager: New(other, fixture.Token)}

	fixture.Must(t, New(cluster.Catalog, fixture.Token).turns.take(t.Context(), main.Ref, func() error {
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, err := s.manager.Start(ctx, main)
		fixture.Refused(t, err, schemas.CodeUnavailable)
		s.expectRunning(t, 0)
		return nil
	}))
	_, err = s.manager.Start(t.Context(), main)
	fixture.Must(t, err)
	s.expectRunning(t, 1)
}
