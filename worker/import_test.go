package worker

import (
	"context"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"path"
	"strings"
	"sync"
	"testing"

	compute "github.com/pgvarve/varve/services/compute/client"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
	"github.com/pgvarve/varve/worker/internal/steptest"
)

const (
	followProd  = `{"tenant": "prod", "from": "postgres://replicator@source.invalid", "follow": true}`
	importState = `SELECT concat_ws(' ', t.state, i.state, i.source IS NOT NULL) FROM tenants t LEFT JOIN imports i ON i.tenant_id = t.id WHERE t.name = 'prod'`
)

// importer is a compute agent whose jobs are done at once, with the slot that they leave.
type importer struct {
	mu       sync.Mutex
	slot     bool
	failures int // How many more copies fail.
	copies   map[string]bool
	gone     bool // The source cannot be reached.
}

func (r *rig) newImporter() *importer {
	a := &importer{copies: map[string]bool{}}
	other := r.node("c1")
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		if !strings.HasPrefix(request.URL.Path, "/v1/imports") && !strings.HasPrefix(request.URL.Path, "/v1/sources") {
			other(w, request)
		} else if reply, err := a.answer(request.URL.Path); err != nil {
			rest.WriteError(w, err)
		} else {
			_ = json.NewEncoder(w).Encode(reply)
		}
	}))
	usual := r.value(`SELECT api FROM nodes WHERE role = 'compute'`)
	r.t.Cleanup(func() {
		server.Close()
		_, err := r.db.Exec(context.Background(), `UPDATE nodes SET api = $1 WHERE role = 'compute'`, usual)
		r.ok(err)
	})
	r.sql(`UPDATE nodes SET api = $1 WHERE role = 'compute'`, server.URL)
	r.sql(`TRUNCATE imports`)
	return a
}

func (a *importer) answer(route string) (any, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	const start, end = 0x100_0000, 0x100_0100
	switch path.Base(route) {
	case "check":
		return compute.Findings{PGVersion: 15}, nil
	case "files":
		if _, begun := a.copies[route]; !begun {
			a.copies[route], a.slot = a.failures <= 0, true
			a.failures--
		}
		if !a.copies[route] {
			return compute.Job{Ended: true, Failure: &schemas.Problem{Code: schemas.CodeUnavailable, Detail: "the line is down"}}, nil
		}
		return compute.Job{Ended: true, Copied: &compute.Copied{Origin: schemas.LogOrigin{Start: start, SystemID: 7, SegmentSize: segmentSize, PGVersion: 15}, Consistent: end}}, nil
	case "wal":
		return compute.Job{Ended: true, LSN: end}, nil
	case "drop_slot":
		if a.gone {
			return nil, schemas.Errorf(schemas.CodeUnavailable, "the source is gone")
		}
		a.slot = false
	}
	return nil, nil
}

// expect compares the tenant's state, its import's, whether the password is kept, and whether the source has the slot.
func (a *importer) expect(r *rig, state string, slot bool) {
	r.t.Helper()
	r.expectRows(importState, state)
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.slot != slot {
		r.t.Errorf("the source has the slot: %v", a.slot)
	}
}

// sweepImport is sweep with no tenant to begin with.
func (r *rig) sweepImport(t *testing.T, name string, test func(*rig, *importer, *steptest.Fault)) {
	t.Run(name, func(t *testing.T) {
		steptest.Sweep(t, func(t *testing.T, f *steptest.Fault) {
			r.t = t
			r.sql(`DELETE FROM claims; UPDATE tenants SET name = id::text`)
			test(r, r.newImporter(), f)
			r.expectRows(`SELECT workflow FROM claims WHERE released_at IS NULL`, "")
		})
	})
}

func TestImportAndPromoteWithAFaultAtEachStep(t *testing.T) {
	r := newRig(t)
	decided := func(workflow string) bool {
		return r.value(`SELECT run_id FROM claims WHERE phase = 'finished' AND workflow = '`+workflow+`'`) != ""
	}
	r.sweepImport(t, "Import", func(r *rig, a *importer, f *steptest.Fault) {
		r.disturbed(f, schemas.WorkflowImport, followProd)
		f.RunLate()
		if decided("Import") {
			a.expect(r, "ready following t", true)
			return
		}
		r.expectRows(`SELECT name FROM tenants WHERE name = 'prod' AND state <> 'deleted'`, "")
		r.expectRows(`SELECT state FROM imports WHERE state <> 'ended' OR source IS NOT NULL`, "")
		a.expect(r, r.value(importState), false)
	})
	r.sweepImport(t, "Promote", func(r *rig, a *importer, f *steptest.Fault) {
		r.ok(r.run(schemas.WorkflowImport, followProd))
		r.disturbed(f, schemas.WorkflowPromote, `{"tenant": "prod"}`)
		if f.RunLate(); decided("Promote") {
			a.expect(r, "ready ended f", false)
		} else {
			a.expect(r, "ready following t", true)
		}
	})
}

func TestImportProcedure(t *testing.T) {
	r := newRig(t)
	r.do(t, "a failed copy begins again under a new timeline, a few times", func(r *rig) {
		a := r.newImporter()
		a.failures = 2
		r.ok(r.run(schemas.WorkflowImport, `{"tenant": "prod", "from": "host=source.invalid user=u"}`))
		a.expect(r, "ready ended f", false)
		r.expectRows(`SELECT copies FROM imports`, "3")
		a.failures = 100
		r.fails(r.run(schemas.WorkflowImport, `{"tenant": "other", "from": "host=source.invalid user=u"}`), "failed 5 times: the line is down")
		a.expect(r, "ready ended f", false)
	})
	r.do(t, "a slot that cannot be dropped outlives its tenant in the catalog", func(r *rig) {
		a := r.newImporter()
		r.ok(r.run(schemas.WorkflowImport, followProd))
		a.gone = true
		r.ok(r.run(schemas.WorkflowDeleteTenant, `{"tenant": "prod"}`))
		a.expect(r, "deleted dropping t", true)
		r.expectRows(`SELECT drop_error LIKE '%the source is gone' FROM imports`, "true")
	})
	r.do(t, "bad input claims nothing", func(r *rig) {
		for input, words := range map[string]string{
			`{"tenant": "prod", "from": "postgres://u:hunter2@source.invalid"}`: "holds a password",
			`{"tenant": "prod", "from": "user=u password=hunter2"}`:             "holds a password",
			`{"tenant": "prod", "from": "user=u sslkey=/a/file"}`:               "names a file",
			`{"tenant": "prod", "from": "/a/folder"}`:                           "varve import",
			`{"tenant": "prod", "upload": 15, "follow": true}`:                  "cannot be followed",
			`{"tenant": "prod"}`: `"from" is missing`,
		} {
			r.fails(r.run(schemas.WorkflowImport, input), words)
		}
		r.expectRows(importState, "")
		r.fails(r.run(schemas.WorkflowPromote, `{"tenant": "shop"}`), "follows no source")
	})
}
