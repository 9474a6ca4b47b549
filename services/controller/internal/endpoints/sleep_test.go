package endpoints

import (
	"testing"
	"time"

	"github.com/pgvarve/varve/schemas"
	compute "github.com/pgvarve/varve/services/compute/client"
	"github.com/pgvarve/varve/services/controller/internal/fixture"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
)

func TestOnlyAnIdleWokenEndpointSleeps(t *testing.T) {
	server := pgtest.Start(t, "fsync=off")
	for name, c := range map[string]struct {
		calls, suspendAfter string
		idle                time.Duration
		clientCame, sleeps  bool
	}{
		"woken and idle":           {calls: "w", idle: 5 * time.Minute, sleeps: true},
		"not idle for long enough": {calls: "w", idle: 4 * time.Minute},
		"a shorter suspend_after":  {calls: "w", suspendAfter: "1s", idle: time.Second, sleeps: true},
		"a suspend_after of 0":     {calls: "w", suspendAfter: "0", idle: time.Hour},
		"a client has just come":   {calls: "w", idle: time.Hour, clientCame: true},
		"started, and then woken":  {calls: "sw", idle: time.Hour},
		"woken, and then started":  {calls: "ws", idle: time.Hour},
		"started, stopped, woken":  {calls: "sxw", idle: time.Hour, sleeps: true},
	} {
		t.Run(name, func(t *testing.T) {
			ctx, cluster := t.Context(), fixture.NewCluster(t, server)
			cluster.AddTenant("shop")
			manager, dev := New(cluster.Catalog, fixture.Token), cluster.AddBranch("shop", "dev")
			for _, call := range c.calls {
				var err error
				switch call {
				case 'w':
					_, err = manager.Wake(ctx, dev)
				case 's':
					_, err = manager.Start(ctx, dev)
				case 'x':
					err = manager.Stop(ctx, dev)
				}
				fixture.Must(t, err)
			}
			if c.suspendAfter != "" {
				_, err := cluster.ChangeSettings(ctx, "shop", map[string]string{"suspend_after": c.suspendAfter})
				fixture.Must(t, err)
			}
			cluster.Agent.Answer("GET /v1/endpoints", []compute.Endpoint{{Timeline: dev.Ref, State: schemas.EndpointRunning, Port: fixture.Port, Idle: c.idle}})
			cluster.Agent.Answer("POST /v1/suspend", !c.clientCame)
			fixture.Must(t, manager.Converge(ctx, 1))
			if _, wanted, err := cluster.Endpoint(ctx, dev.Ref); err != nil || wanted == c.sleeps {
				t.Fatalf("wanted: %v, %v", wanted, err)
			}
		})
	}
}
