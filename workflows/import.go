package workflows

import (
	"cmp"
	"encoding/json"
	"time"

	"go.temporal.io/sdk/workflow"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/conninfo"
	"github.com/pgvarve/varve/services/postgres"
)

// transferDeadline allows for terabytes over a slow link. The steps give up by themselves
// on a copy that keeps failing, and on a source that has gone.
const transferDeadline = 7 * 24 * time.Hour

var (
	checkSource    = step{name: "Check the source", activity: do.CheckSource, deadline: 3 * time.Minute}
	copyFiles      = step{name: "Copy the files into layers", activity: do.CopyFiles, deadline: transferDeadline}
	takeWAL        = step{name: "Take the WAL up to the consistent point", activity: do.TakeWAL, deadline: transferDeadline}
	markConsistent = step{name: "Ingest that WAL, and commit", activity: do.MarkConsistent, deadline: transferDeadline}
	keepFollowing  = step{name: "Go on following the source", activity: do.KeepFollowing}
	leaveSource    = step{name: "Leave the source, and drop the slot", activity: do.LeaveSource, deadline: 5 * time.Minute}

	undoImport = []step{detach, deleteLogs, leaveSource}
)

// Import makes a tenant from a running PostgreSQL, or from a data directory that a client
// uploads. The tenant is ready only once its pages are consistent. Its input is a schemas.ImportInput.
func Import(ctx workflow.Context, input json.RawMessage) (err error) {
	in, err := importForm.read(input)
	if err != nil {
		return err
	}
	op := begin(ctx)
	defer op.finish(&err)

	if err := op.claim(claimNewTenant, newTenantOf(in)); err != nil {
		return err
	}
	op.onAbort(undoImport...)
	if err := op.runWith(checkSource, in); err != nil {
		return err
	}
	last := leaveSource
	if in.Follow {
		last = keepFollowing
	}
	if err := op.run(attachTenant, copyFiles, takeWAL, markConsistent, placeSecondaries, last); err != nil {
		return err
	}
	return op.decide(publish)
}

// newTenantOf leaves the version of a server's tenant to the check.
func newTenantOf(in schemas.ImportInput) schemas.CreateTenantInput {
	return schemas.CreateTenantInput{Name: in.Tenant, Partitions: in.Partitions, Secondaries: in.Secondaries, PGVersion: in.Upload}
}

var importForm = form[schemas.ImportInput]{
	example: `{"tenant": "shop", "from": "postgres://replicator@db.example.com", "follow": true}`,
	check: func(in *schemas.ImportInput) error {
		return cmp.Or(checkOrigin(*in), required("tenant", in.Tenant, "a name for the new tenant"), createTenantForm.check(new(newTenantOf(*in))))
	},
}

//workflowcheck:ignore Parsing is a pure function: it reads no file and no variable.
func checkOrigin(in schemas.ImportInput) error {
	switch {
	case in.From != "" && (in.Source != "" || in.Upload != 0), in.Source != "" && in.Upload != 0:
		return schemas.Errorf(schemas.CodeInvalid, `give only "from": the other two are for the controller`)
	case in.Upload != 0 && in.Follow:
		return schemas.Errorf(schemas.CodeInvalid, `a data directory cannot be followed: name its server, or leave "follow" out`)
	case in.Upload != 0:
		return postgres.CheckVersion(in.Upload)
	case in.Source != "":
		return nil
	case in.From == "":
		return required("from", in.From, "the source's URL, with no password")
	case !conninfo.Looks(in.From):
		return schemas.Errorf(schemas.CodeInvalid, `"from" is no URL: to import a folder, run `+"`varve import`"+` where it can be read`)
	}
	params, err := conninfo.Parse(in.From)
	if err != nil {
		return err
	}
	if params.HasSecret() {
		return schemas.Errorf(schemas.CodeInvalid, "the input holds a password, and Temporal keeps every input: "+
			"change that password, delete this workflow, and use `varve import`, which keeps passwords out of histories")
	}
	_, err = params.Source()
	return err
}
