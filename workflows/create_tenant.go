package workflows

import (
	"cmp"
	"encoding/json"
	"time"

	"go.temporal.io/sdk/workflow"

	"github.com/pgvarve/varve/activities"
	"github.com/pgvarve/varve/schemas"
)

var (
	claimNewTenant   = step{name: "Claim the name, and choose the nodes", activity: do.ClaimNewTenant}
	checkVersion     = step{name: "Check the version of PostgreSQL", activity: do.CheckVersion}
	attachTenant     = step{name: "Attach the tenant to its pageserver", activity: do.AttachTenant}
	initdb           = step{name: "Run initdb, and commit the result", activity: do.Initdb, deadline: 10 * time.Minute, attempts: 20}
	placeSecondaries = step{name: "Place the secondaries", activity: do.PlaceSecondaries}
)

// CreateTenant makes a tenant with its main branch. Its input is a schemas.CreateTenantInput.
func CreateTenant(ctx workflow.Context, input json.RawMessage) (err error) {
	in, err := createTenantForm.read(input)
	if err != nil {
		return err
	}
	op := begin(ctx)
	defer op.finish(&err)

	if err := op.claim(claimNewTenant, in); err != nil {
		return err
	}
	op.onAbort(detach)
	if err := op.run(checkVersion, attachTenant, initdb, placeSecondaries); err != nil {
		return err
	}
	op.onAbort(deleteLogs)
	return op.decide(publish)
}

// maxPGVersion only keeps nonsense out of the catalog. The agent knows what is installed.
const maxPGVersion = 999

var createTenantForm = form[schemas.CreateTenantInput]{
	example: `{"name": "shop"}`,
	check: func(in *schemas.CreateTenantInput) error {
		in.PGVersion = cmp.Or(in.PGVersion, activities.SupportedVersion)
		switch {
		case in.Secondaries != nil && *in.Secondaries < 0:
			return schemas.Errorf(schemas.CodeInvalid, "cannot keep %d secondaries: ask for 0 or more", *in.Secondaries)
		case in.PGVersion < 0 || in.PGVersion > maxPGVersion:
			return schemas.Errorf(schemas.CodeInvalid, "%d is not a major version of PostgreSQL: write one such as %d", in.PGVersion, activities.SupportedVersion)
		}
		return cmp.Or(required("name", in.Name, "a name for the new tenant"), schemas.CheckTenantName(in.Name), cmp.Or(in.Partitions, 1).Check())
	},
}
