package activities

import (
	"context"
	"net/http"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/rest"
)

// Hold is a decommission as its workflow knows it, with what the worker is configured to do.
type Hold struct {
	ID        catalog.ClaimID           `json:"id"`
	Phase     catalog.DecommissionPhase `json:"phase"`
	Automatic bool                      `json:"automatic,omitempty"` // The worker can revoke credentials.
	Local     bool                      `json:"local,omitempty"`     // It can stop the process.
	Delay     time.Duration             `json:"delay,omitempty"`
}

// ClaimPageserver sets a pageserver's policy to Decommissioning.
func (s *Steps) ClaimPageserver(ctx context.Context, node schemas.NodeID) (Hold, error) {
	d, err := s.catalog.ClaimPageserver(ctx, holder(ctx), node)
	if err != nil {
		return Hold{}, err
	}
	r := s.revocation
	return Hold{ID: d.ID, Phase: d.Phase, Automatic: r.configured(), Local: r.Supervisor != "", Delay: r.Delay}, d.Expect(catalog.Emptying, catalog.Revoking, catalog.Revoked)
}

// ClosePageserver makes sure that no partition goes to the pageserver again. It reports
// false, and does nothing, if one is there now.
func (s *Steps) ClosePageserver(ctx context.Context, id catalog.ClaimID) (bool, error) {
	d, err := s.catalog.BeginRevocation(ctx, id)
	return d.Phase != catalog.Emptying, err
}

// RevokeCredentials runs the worker's command and webhook, and then passes the point of no return.
func (s *Steps) RevokeCredentials(ctx context.Context, id catalog.ClaimID) error {
	d, err := s.catalog.Decommission(ctx, id)
	if err != nil {
		return err
	}
	if d.Phase == catalog.Revoking {
		if err := s.revocation.revoke(ctx, d.Node); err != nil {
			return err
		}
	}
	return s.catalog.RecordRevocation(ctx, id)
}

// RecordRevocation passes the point of no return on an operator's word.
func (s *Steps) RecordRevocation(ctx context.Context, id catalog.ClaimID) error {
	return s.catalog.RecordRevocation(ctx, id)
}

// StopPageserver has the local cluster's supervisor stop the process for good.
func (s *Steps) StopPageserver(ctx context.Context, id catalog.ClaimID) error {
	d, err := s.catalog.Decommission(ctx, id)
	if err == nil {
		err = d.Expect(catalog.Revoked, catalog.Retired)
	}
	if err != nil {
		return err
	}
	if s.revocation.Supervisor == "" {
		return schemas.Errorf(schemas.CodeUnavailable, "this worker does not belong to the local cluster: stop it, and let that cluster's worker go on")
	}
	process := map[string]any{"role": schemas.RolePageserver, "id": d.Node}
	_, err = rest.Call[rest.None](ctx, rest.NewClient(s.revocation.Supervisor, s.token), http.MethodPost, "/retire", process)
	return err
}

// RetirePageserver acknowledges the pageserver's txns for it, and sets its policy to Decommissioned.
func (s *Steps) RetirePageserver(ctx context.Context, id catalog.ClaimID) error {
	return s.catalog.RetirePageserver(ctx, id)
}

// RestorePageserver gives the pageserver its former policy, unless the point of no return
// has been passed, and says which it was.
func (s *Steps) RestorePageserver(ctx context.Context, id catalog.ClaimID) (catalog.DecommissionPhase, error) {
	d, err := s.catalog.RestorePageserver(ctx, id)
	return d.Phase, err
}
