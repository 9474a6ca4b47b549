package worker

import (
	"slices"
	"strings"
	"testing"

	"github.com/pgvarve/varve/schemas"
)

func TestPartitionedProcedures(t *testing.T) {
	r := newRig(t)
	r.do(t, "PartitionsAndSecondariesAreSpread", partitionsAndSecondariesAreSpread)
	r.do(t, "BranchExistsOnlyOnceEveryPartitionHasIt", branchNeedsEveryPartition)
}

const ofWide = ` WHERE tenant_id = (SELECT id FROM tenants WHERE name = 'wide' AND state <> 'deleted') `

// sent counts the last run's requests that have some words.
func (r *rig) sent(words string) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(slices.DeleteFunc(slices.Clone(r.requests), func(line string) bool { return !strings.Contains(line, words) }))
}

func partitionsAndSecondariesAreSpread(r *rig) {
	r.refuse(schemas.CodeBroken, "c1 POST initdb")
	r.fails(r.run(schemas.WorkflowCreateTenant, `{"name": "wide", "partitions": 4, "secondaries": 0}`), "refused c1 POST initdb")
	if attached, detached := r.sent("location attached"), r.sent("location detached"); attached != 4 || detached != 4 {
		r.t.Errorf("a failed creation attached %d partitions, and detached %d", attached, detached)
	}

	r.on(nil)
	r.ok(r.run(schemas.WorkflowCreateTenant, `{"name": "wide", "partitions": 8}`))
	r.expectRows(`SELECT count(*) FROM partitions`+ofWide+`GROUP BY node`, "2 3 3")
	r.expectRows(`SELECT count(*) BETWEEN 2 AND 4 FROM secondaries`+ofWide+`GROUP BY node`, "true true true")
	r.expectRows(`SELECT node FROM pending_locations`, "")
	if got := [...]int{r.sent("location attached"), r.sent("location secondary"), r.sent("initdb")}; got != [...]int{8, 8, 1} {
		r.t.Errorf("attachments, secondaries and runs of initdb: %v", got)
	}
}

func branchNeedsEveryPartition(r *rig) {
	const dev = `{"tenant": "wide", "name": "dev"}`
	r.ok(r.run(schemas.WorkflowCreateTenant, `{"name": "wide", "partitions": 4}`))
	r.refuse(schemas.CodeBroken, "p"+r.value(`SELECT node FROM partitions`+ofWide+`AND index = 2`)+" PUT branch")
	r.fails(r.run(schemas.WorkflowCreateBranch, dev), "refused")
	r.expectRows(`SELECT name FROM timelines`+ofWide, "main")
	if got := r.sent("p1 DELETE") + r.sent("p2 DELETE") + r.sent("p3 DELETE"); got != 4 {
		r.t.Errorf("the branch was removed from %d partitions", got)
	}
	r.on(nil)
	r.ok(r.run(schemas.WorkflowCreateBranch, dev))
	if got := r.sent("PUT branch 0/3000000"); got != 4 {
		r.t.Errorf("%d partitions were given the branch", got)
	}
}
