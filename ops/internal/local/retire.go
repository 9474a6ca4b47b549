package local

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/durable"
)

// retireInterval is how long a node runs on after the catalog has it as decommissioned.
const retireInterval = time.Second

// retiredMark is the file whose presence keeps a process down, also across `down` and `up`.
func (c Cluster) retiredMark(r recipe) string { return c.path("decommissioned", r.name()) }

func (s *supervisor) retired(p *process) bool {
	_, err := os.Stat(s.cluster.retiredMark(p.recipe))
	return err == nil
}

// retire returns once a node's process has ended, and can never start again.
func (s *supervisor) retire(p *process) error {
	if p.role != schemas.RolePageserver && p.role != schemas.RoleSafekeeper {
		return schemas.Errorf(schemas.CodeInvalid, "a %s cannot be decommissioned: only a pageserver and a safekeeper can", p.role)
	}
	s.mu.Lock()
	err := errors.Join(durable.MkdirAll(s.cluster.path("decommissioned"), 0o700), durable.WriteFile(s.cluster.retiredMark(p.recipe), nil, 0o600))
	s.mu.Unlock()
	if err != nil {
		return fmt.Errorf("cannot record that %s is decommissioned: %w", p.name(), err)
	}
	p.stop(errKilled)
	return nil
}

func (s *supervisor) refuseRetired(p *process) error {
	if !s.retired(p) {
		return nil
	}
	return schemas.Errorf(schemas.CodeConflict, "%s %d has been decommissioned, and cannot start again: add another with `varve down` and `varve up --%[1]ss N`", p.role, p.id)
}

// retireDecommissioned retires what the catalog has as decommissioned. While that is down
// it does nothing, and the next call makes up for it.
func (s *supervisor) retireDecommissioned(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	nodes, _ := s.catalog.Registrations(ctx)
	for _, node := range nodes {
		if p, err := s.find(Selector{Role: node.Role, ID: node.ID}); err == nil && node.Policy == schemas.PolicyDecommissioned && !s.retired(p) {
			if err := s.retire(p); err != nil {
				_, _ = fmt.Fprintln(os.Stderr, err)
			}
		}
	}
}

func (s *supervisor) watchCatalog(ctx context.Context) error {
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(retireInterval):
			s.retireDecommissioned(ctx)
		}
	}
}
