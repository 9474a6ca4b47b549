package e2e

import (
	"context"
	"net/url"
	"strconv"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute"
	agent "github.com/pgvarve/varve/services/compute/client"
	controller "github.com/pgvarve/varve/services/controller/client"
	"github.com/pgvarve/varve/services/rest"
)

func TestFirstEndpointAcknowledgesNothingOnceASecondStarts(t *testing.T) {
	c := shop(t)
	first := c.endpoint("shop/main")
	writes := startLedger(t, first.URL)
	late := connect(t, first.URL)

	// The first agent hears nothing of the election, as if it were cut off.
	process, settings := c.process(schemas.RoleCompute, 1), c.settings()
	assigned, err := controller.New(settings.API(), settings.Token).Register(t.Context(), schemas.RoleCompute, schemas.Node{ID: 1, API: process.API})
	must(t, err)
	thaw := c.freeze(process.PID)
	rival, spec := startAgent(c, 2), assigned.Endpoints[0]
	spec.Port = 0
	second, err := rival.Start(t.Context(), spec)
	must(t, err)
	secondURL, err := url.Parse(first.URL)
	must(t, err)
	secondURL.Host = second.Host + ":" + strconv.Itoa(second.Port)
	run(t, secondURL.String(), "INSERT INTO ledger VALUES (-2, 'from the second')")

	thaw()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	if _, err := late.Exec(ctx, "INSERT INTO ledger VALUES (-1, 'from the first')"); err == nil || ctx.Err() != nil {
		t.Fatalf("the first endpoint answered a commit with %v", err)
	}
	eventually(t, "the first endpoint has failed", func() bool {
		return get[[]schemas.Endpoint](c, "endpoint", "list")[0].State == schemas.EndpointFailed
	})
	run(t, secondURL.String(), "INSERT INTO ledger VALUES (-3, 'from the second')")

	must(t, rival.Stop(t.Context(), spec.Timeline))
	writes.verify(c, "shop/main")
	equal(t, "rows of the two", ask[string](t, c.endpoint("shop/main").URL, "SELECT array_agg(id ORDER BY id)::text FROM ledger WHERE id < 0"), "{-3,-2}")
}

// startAgent runs one more compute agent, in the test's process.
func startAgent(c *cluster, id schemas.NodeID) *agent.Client {
	listener, err := rest.Listen("127.0.0.1:0")
	must(c.t, err)
	must(c.t, listener.Close())
	settings := c.settings()
	node := rest.NodeConfig{ID: id, Dir: c.t.TempDir(), Listen: listener.Addr().String(), Controller: settings.API(), Token: settings.Token}
	ended := make(chan error, 1)
	go func() { ended <- compute.Run(c.t.Context(), compute.Config{NodeConfig: node}) }()
	c.t.Cleanup(func() { must(c.t, <-ended) })
	eventually(c.t, "the agent is ready", func() bool {
		_, err := rest.Call[rest.None](c.t.Context(), rest.NewClient("http://"+node.Listen, ""), "GET", "/readyz", nil)
		return err == nil
	})
	return agent.New(schemas.Node{ID: id, API: "http://" + node.Listen}, settings.Token)
}
