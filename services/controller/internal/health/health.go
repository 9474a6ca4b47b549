// Package health sums a cluster up: for `varve status`, and as the controller's gauges.
package health

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/controller/internal/operations"
	pageserver "github.com/pgvarve/varve/services/pageserver/client"
	"github.com/pgvarve/varve/services/rest"
)

const (
	// patience bounds a whole check, which is most wanted when something hangs.
	patience        = 2 * time.Second
	probesInFlight  = 64
	operationsShown = 20
	// workerSilence is twice as long as a worker waits in one poll.
	workerSilence = 2 * time.Minute
)

// Checker looks at a cluster.
type Checker struct {
	Catalog  *catalog.Catalog
	Temporal *operations.Temporal
	Token    schemas.Secret
}

// member is a node that is not decommissioned.
type member struct {
	schemas.NodeHealth
	api                 string
	attached, secondary int
}

// Check does not fail: what it cannot reach is among the problems.
func (c *Checker) Check(ctx context.Context) schemas.Health {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	health := schemas.Health{Nodes: []schemas.NodeHealth{}, Operations: []schemas.Operation{}, Problems: []string{}}
	var (
		listing                sync.WaitGroup
		temporalErr, workerErr error
	)
	listing.Go(func() {
		var found []schemas.Operation
		found, temporalErr = c.Temporal.List(ctx, operations.Filter{Limit: operationsShown, Running: true, TopLevel: true})
		health.Operations = append(health.Operations, found...)
	})
	var slots []string
	listing.Go(func() { slots = c.idleSlots(ctx) })
	listing.Go(func() {
		if queue, err := c.Temporal.Queue(ctx); err == nil && time.Since(queue.Polled) > workerSilence {
			workerErr = errors.New("no worker asks Temporal for tasks, so no operation can go on: start `varve serve worker`")
		}
	})
	members, catalogErr := c.members(ctx)
	c.probeAll(ctx, members)
	listing.Wait()

	for _, err := range []error{catalogErr, temporalErr, workerErr} {
		if err != nil {
			health.Problems = append(health.Problems, err.Error())
		}
	}
	for _, m := range members {
		if health.Nodes = append(health.Nodes, m.NodeHealth); m.Problem != "" {
			health.Problems = append(health.Problems, fmt.Sprintf("%s %d: %s", m.Role, m.ID, m.Problem))
		}
	}
	health.Problems = append(health.Problems, slots...)
	return health
}

func (c *Checker) members(ctx context.Context) (members []member, err error) {
	add := func(m member, policy schemas.Policy) {
		if m.Policy = string(policy); policy != schemas.PolicyDecommissioned {
			members = append(members, m)
		}
	}
	pageservers, err := c.Catalog.DescribePageservers(ctx)
	if err != nil {
		return nil, err
	}
	for _, p := range pageservers {
		holds := fmt.Sprintf("%d attached, %d secondary", p.Attached, p.Secondary)
		add(member{schemas.NodeHealth{Role: schemas.RolePageserver, ID: p.ID, Availability: p.Availability, Holds: holds}, p.API, p.Attached, p.Secondary}, p.Policy)
	}
	safekeepers, err := c.Catalog.DescribeSafekeepers(ctx)
	if err != nil {
		return nil, err
	}
	for _, s := range safekeepers {
		node := schemas.NodeHealth{Role: schemas.RoleSafekeeper, ID: s.ID, Availability: s.Availability, Holds: counted(s.Timelines, "timeline")}
		if s.DiskLost {
			node.Problem = fmt.Sprintf("it has lost its disk: run `varve safekeeper decommission %d`", s.ID)
		}
		if s.Status != schemas.SafekeeperDecommissioned {
			add(member{NodeHealth: node, api: s.API}, s.Policy)
		}
	}
	agents, err := c.Catalog.Nodes(ctx, schemas.RoleCompute)
	for _, a := range agents {
		add(member{NodeHealth: schemas.NodeHealth{Role: schemas.RoleCompute, ID: a.ID, Availability: a.Availability}, api: a.API}, a.Policy)
	}
	return members, err
}

func counted[N int | int64](n N, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}

func (c *Checker) probeAll(ctx context.Context, members []member) {
	var probes errgroup.Group
	probes.SetLimit(probesInFlight)
	for i := range members {
		probes.Go(func() error {
			if m := &members[i]; m.Problem == "" {
				m.Problem = c.probe(ctx, m)
			}
			return nil
		})
	}
	_ = probes.Wait() // None returns an error.
}

// probe fills in a node's lag, and returns what is wrong with it, if anything.
func (c *Checker) probe(ctx context.Context, m *member) string {
	if m.Availability != schemas.Active {
		return "it is offline"
	}
	if m.Role == schemas.RolePageserver {
		lag, err := pageserver.New(schemas.Node{ID: m.ID, API: m.api}, c.Token).Lag(ctx)
		if err != nil {
			return err.Error()
		}
		switch m.IngestLag, m.UploadLag = &lag.IngestBytes, &lag.UploadBytes; {
		case lag.Stopped > 0:
			return "ingest has stopped on " + counted(lag.Stopped, "timeline") + ": its log says why"
		case lag.Stalled > 0:
			return "ingest waits for room on " + counted(lag.Stalled, "timeline") + ": check its disk and the object store"
		}
	}
	if _, err := rest.Call[rest.None](ctx, rest.NewClient(m.api, ""), http.MethodGet, "/readyz", nil); err != nil {
		return err.Error()
	}
	return ""
}
