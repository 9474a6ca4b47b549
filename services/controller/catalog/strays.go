package catalog

import (
	"context"
	"slices"

	"github.com/pgvarve/varve/schemas"
)

// Verdict is what the catalog proves of a timeline that a safekeeper holds.
type Verdict struct {
	Kind          OpKind // OpExclude or OpDelete for garbage, and otherwise empty.
	Configuration schemas.Configuration
	Reason        string // Empty if the safekeeper is a member.
}

// JudgeCopy must be called after the copy was seen at its generation: a timeline's row is
// older than any copy of it, so only then does a missing row prove a deletion.
func (c *Catalog) JudgeCopy(ctx context.Context, node schemas.NodeID, ref schemas.TimelineRef, seen schemas.Generation) (v Verdict, err error) {
	var known, exists, busy bool
	conf := &v.Configuration
	err = c.pool.QueryRow(ctx, `
		SELECT t.id IS NOT NULL, l.id IS NOT NULL, coalesce(t.state = 'creating' OR l.state <> 'ready', false) OR `+beingChanged+`,
		       coalesce(l.generation, 0), l.sk_set, l.new_sk_set
		FROM (SELECT) one LEFT JOIN tenants t ON t.id = $1 LEFT JOIN timelines l ON l.tenant_id = $1 AND l.id = $2 AND l.state <> 'retired'`,
		ref.Tenant, ref.Timeline).Scan(&known, &exists, &busy, &conf.Generation, &conf.Members, &conf.NewMembers)
	if err != nil || slices.Contains(conf.Members, node) || slices.Contains(conf.NewMembers, node) {
		return v, explain(err)
	}
	awaits, err := c.AwaitsRecovery(ctx, ref.Tenant)
	switch {
	case err != nil:
	case awaits:
		v.Reason = "its tenant has yet to be recovered: see `varve recover`"
	case !known:
		v.Reason = "this catalog has never known its tenant; if the catalog is new, run `varve recover`"
	case busy:
		v.Reason = "an operation is working on it"
	case !exists:
		v.Kind, v.Reason, conf.Generation = OpDelete, "it has been deleted", seen+1
	case seen > conf.Generation:
		v.Reason = "its copy is of a later generation than the catalog's"
	default:
		v.Kind, v.Reason = OpExclude, "it has moved to the safekeepers "+enumerate(conf.Members)
	}
	return v, err
}
