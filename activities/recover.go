package activities

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"go.temporal.io/sdk/activity"
	"golang.org/x/sync/errgroup"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/controller/recovery"
	"github.com/pgvarve/varve/services/rest"
)

const (
	// recoveryPoll is the pause between two looks for nodes that have yet to start.
	recoveryPoll = 250 * time.Millisecond
	// answerTimeout is how long a node has to answer before it counts as silent.
	answerTimeout = 5 * time.Second
	// roundSize bounds the tenants of one round of a recovery.
	roundSize = 64
)

// RecoveryTerms is what every step of one Recover is given.
type RecoveryTerms struct {
	Run   catalog.ClaimID `json:"run"`   // The workflow's first.
	Until time.Time       `json:"until"` // Nodes are waited for until then.
	Gone  bool            `json:"gone,omitempty"`
}

// BeginRecovery compares the catalog with the store afresh. It reports whether there is
// anything to recover, and has then fenced earlier runs.
func (s *Steps) BeginRecovery(ctx context.Context, run catalog.ClaimID) (due bool, err error) {
	store, err := s.store()
	if err != nil {
		return false, err
	}
	census, err := recovery.TakeCensus(ctx, store, func(key string) { progress(ctx, "listed "+key) })
	if err != nil {
		return false, err
	}
	finding, err := census.Compare(ctx, s.catalog, store, s.token)
	if err != nil {
		return false, err
	}
	epoch, err := census.NextEpoch()
	if err != nil && finding.State == schemas.CatalogLost {
		return false, err
	}
	holder := catalog.Holder{ID: run, Operation: schemas.OperationID(activity.GetInfo(ctx).WorkflowExecution.ID)}
	return s.catalog.BeginRecovery(ctx, holder, finding, epoch, census.Tenants())
}

// AwaitNodes waits for a pageserver, a compute agent and a safekeeper that answer. Heartbeats
// rest while the catalog is lost, so it records each node's availability itself.
func (s *Steps) AwaitNodes(ctx context.Context, terms RecoveryTerms) error {
	return s.await(ctx, terms, func(bool) (lack string, err error) {
		nodes, err := s.catalog.Registrations(ctx)
		if err != nil {
			return "", err
		}
		if err := s.probe(ctx, nodes); err != nil {
			return "", err
		}
		for _, role := range []schemas.Role{schemas.RolePageserver, schemas.RoleSafekeeper, schemas.RoleCompute} {
			if !slices.ContainsFunc(nodes, func(n catalog.Registration) bool { return n.Role == role && n.Availability == schemas.Active }) {
				return fmt.Sprintf("no %s node has registered with the new catalog and answers: a node registers when it starts, so start them all again, "+
					"and then run `varve recover` again", role), nil
			}
		}
		return "", nil
	})
}

func (s *Steps) probe(ctx context.Context, nodes []catalog.Registration) error {
	var group errgroup.Group
	group.SetLimit(fanOut)
	for i := range nodes {
		group.Go(func() error {
			node := &nodes[i]
			defer progress(ctx, fmt.Sprintf("tried %s %d", node.Role, node.ID))
			brief, cancel := context.WithTimeout(ctx, answerTimeout)
			defer cancel()
			node.Availability = schemas.Active
			if _, err := rest.Call[rest.None](brief, rest.NewClient(node.API, s.token), http.MethodGet, "/healthz", nil); err != nil {
				node.Availability = schemas.Offline
			}
			return s.catalog.SetAvailability(ctx, *node, node.Availability)
		})
	}
	return group.Wait()
}

// lackError is a refusal for want of nodes. It holds its own advice.
type lackError string

func (e lackError) Error() string { return string(e) }

// await repeats look until it finds no lack. Its last call is told so, and what that finds is the error.
func (s *Steps) await(ctx context.Context, terms RecoveryTerms, look func(last bool) (lack string, err error)) error {
	for {
		last := !time.Now().Before(terms.Until)
		lack, err := look(last)
		if err != nil || lack == "" {
			return err
		}
		if last {
			return schemas.Errorf(schemas.CodeConflict, "%w", lackError(lack))
		}
		progress(ctx, fmt.Sprintf("waiting for %s more: %s", time.Until(terms.Until).Round(time.Second), lack))
		if err := sleep(ctx, recoveryPoll); err != nil {
			return err
		}
	}
}

// PendingTenants returns the next tenants to recover.
func (s *Steps) PendingTenants(ctx context.Context, terms RecoveryTerms) ([]schemas.TenantID, error) {
	return s.catalog.PendingTenants(ctx, terms.Run, roundSize)
}

// SetTenantAside leaves a tenant, whose step kept failing, to a later run.
func (s *Steps) SetTenantAside(ctx context.Context, terms RecoveryTerms, id schemas.TenantID, problem string) error {
	return s.catalog.SetTenantAside(ctx, terms.Run, id, schemas.TenantWaiting, problem+"; put that right, and run `varve recover` again")
}

// EndRecovery lifts the guard, and fails if any tenant is left.
func (s *Steps) EndRecovery(ctx context.Context, terms RecoveryTerms) error {
	if err := s.catalog.EndRecovery(ctx, terms.Run); err != nil {
		return err
	}
	left, first, err := s.catalog.Unrecovered(ctx)
	switch {
	case err != nil || left == 0:
		return err
	case left == 1:
		return schemas.Errorf(schemas.CodeConflict, "cannot recover tenant %s", first)
	}
	return schemas.Errorf(schemas.CodeConflict, "cannot recover %d tenants. The first is %s", left, first)
}

// markDeleted does not hold a deletion up. Without the mark, a recovery that comes before
// the next vacuum finds the tenant's logs deleted, and asks the operator.
func (s *Steps) markDeleted(ctx context.Context, tenant schemas.TenantID) {
	ctx, cancel := context.WithTimeout(ctx, courtesyTimeout)
	defer cancel()
	store, err := s.store()
	if err == nil {
		err = rest.Retry(ctx, func() error { return recovery.MarkDeleted(ctx, store, tenant) })
	}
	if err != nil {
		slog.WarnContext(ctx, "cannot mark a tenant as deleted in the object store", "tenant", tenant, "error", err)
	}
}

// readMeter makes progress of whatever is written to it.
type readMeter struct {
	ctx   context.Context
	bytes atomic.Int64
}

func (m *readMeter) Write(p []byte) (int, error) {
	progress(m.ctx, fmt.Sprintf("read %d bytes", m.bytes.Add(int64(len(p)))))
	return len(p), nil
}
