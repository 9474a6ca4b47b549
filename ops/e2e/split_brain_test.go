package e2e

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/url"
	"slices"
	"strconv"
	"sync/atomic"
	"testing"

	"github.com/pgvarve/varve/schemas"
	agent "github.com/pgvarve/varve/services/compute/client"
	controller "github.com/pgvarve/varve/services/controller/client"
)

// AC is a majority of ABC and BD one of ABD, and the two have no node in common.
func TestProposersOnACAndOnBDNeverBothCommitDuringAChange(t *testing.T) {
	c := shop(t)
	first := c.endpoint("shop/main")
	writes := startLedger(t, first.URL)
	late, observer := connect(t, first.URL), connect(t, first.URL)
	settings, node := c.settings(), schemas.Node{ID: 1, API: c.process(schemas.RoleCompute, 1).API}
	api := controller.New(settings.API(), settings.Token)
	assigned, err := api.Register(t.Context(), schemas.RoleCompute, node)
	must(t, err)
	spec := assigned.Endpoints[0]

	old := get[schemas.Branch](c, "branch", "show", "shop/main").Safekeepers
	fourth := slices.DeleteFunc([]schemas.NodeID{1, 2, 3, 4}, func(id schemas.NodeID) bool { return slices.Contains(old, id) })
	a, b, d := old[0], old[1], fourth[0]
	toAC, heal := splitRoute(c, a, old[2])
	must(t, agent.New(node, settings.Token).SetSafekeepers(t.Context(), spec.Timeline, toAC))
	writes.advance()

	rival, started := startAgent(c, 2), make(chan error, 1)
	spec.Port = 0
	toBD, _ := splitRoute(c, b, d)
	spec.Safekeepers, err = schemas.ParseSafekeeperRoute(toBD.String())
	must(t, err)
	var second agent.Endpoint
	go func() {
		var err error
		second, err = rival.Start(t.Context(), spec)
		started <- err
	}()
	writes.advance() // B and D can elect nobody yet.

	c.do("migrate", "shop/main", "--safekeepers", fmt.Sprintf("%d,%d,%d", a, b, d))
	must(t, <-started)
	secondURL, err := url.Parse(first.URL)
	must(t, err)
	secondURL.Host = second.Host + ":" + strconv.Itoa(second.Port)
	run(t, secondURL.String(), "INSERT INTO ledger VALUES (-2, 'from the second')")

	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	outcome := make(chan error, 1)
	go func() {
		_, err := late.Exec(ctx, "INSERT INTO ledger VALUES (-1, 'from the first')")
		outcome <- err
	}()
	eventually(t, "the first endpoint's commits all wait", func() bool {
		var waiting int
		err := observer.QueryRow(ctx, "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'SyncRep'").Scan(&waiting)
		return waiting == 4 || err != nil || len(outcome) > 0 // A pull can bring the rival's term to A sooner.
	})
	heal()
	if err := <-outcome; err == nil || ctx.Err() != nil {
		t.Fatalf("the first endpoint answered a commit with %v", err)
	}
	run(t, secondURL.String(), "INSERT INTO ledger VALUES (-3, 'from the second')")

	must(t, rival.Stop(t.Context(), spec.Timeline))
	writes.verify(c, "shop/main")
	equal(t, "rows of the two", ask[string](t, c.endpoint("shop/main").URL, "SELECT array_agg(id ORDER BY id)::text FROM ledger WHERE id < 0"), "{-3,-2}")
}

// splitRoute leads to the four safekeepers through proxies, of which only some are open until
// heal. Its generation outranks the controller's.
func splitRoute(c *cluster, reachable ...schemas.NodeID) (route schemas.SafekeeperRoute, heal func()) {
	var healed atomic.Bool
	route.Generation = 1000
	for _, node := range get[[]schemas.Safekeeper](c, "safekeeper", "list") {
		open := func() bool { return healed.Load() || slices.Contains(reachable, node.ID) }
		route.Nodes = append(route.Nodes, schemas.Node{ID: node.ID, Data: gatedProxy(c.t, node.Data, open)})
	}
	return route, func() { healed.Store(true) }
}

// gatedProxy returns a loopback address that leads to target while open holds.
func gatedProxy(t *testing.T, target string, open func() bool) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { listener.Close() })
	pipe := func(to, from net.Conn) {
		defer to.Close()
		_, _ = io.Copy(to, from)
	}
	go func() {
		for near, err := listener.Accept(); err == nil; near, err = listener.Accept() {
			if !open() {
				near.Close()
			} else if far, err := net.Dial("tcp", target); err != nil {
				near.Close()
			} else {
				go pipe(near, far)
				go pipe(far, near)
			}
		}
	}()
	return listener.Addr().String()
}
