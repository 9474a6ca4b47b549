package labels

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/pgvarve/varve/schemas"
)

func TestLabelsComeFromTheInput(t *testing.T) {
	for _, c := range []struct {
		workflow                     schemas.WorkflowName
		input, id, summary, keywords string
	}{
		{"Relocate", `{"tenant": "shop", "partition": 3, "to": 2}`, "relocate-shop-3-x", "Relocate partition 3 of shop to pageserver 2", "shop,,pageserver-2"},
		{"Relocate", `{"tenant": "shop", "to": "2"}`, "relocate-shop-x", "Relocate shop to pageserver 2", "shop,,pageserver-2"},
		{"CreateTenant", `{"name": "shop"}`, "create-tenant-shop-x", "Create tenant shop", "shop,,"},
		{"CreateBranch", `{"tenant": "shop", "name": "feature/JIRA-1"}`, "create-branch-shop-feature-jira-1-x", "Create branch shop/feature/JIRA-1", "shop,feature/JIRA-1,"},
		{"Drain", `{"node": 12}`, "drain-12-x", "Drain pageserver 12", ",,pageserver-12"},
		{"DecommissionSafekeeper", `{"node": 3}`, "decommission-safekeeper-3-x", "Decommission safekeeper 3", ",,safekeeper-3"},
		{"MigrateSafekeeper", `{"src_sk": 3, "dst_sk": 4}`, "migrate-safekeeper-3-x", "Move timelines off safekeeper 3", ",,safekeeper-3"},
		{"RollingRestart", `{}`, "rolling-restart-x", "Rolling restart", ",,"},
		// Temporal would fail the workflow, or its indexing, over such keywords.
		{"Relocate", `{"tenant": "a\u0000b", "to": -1}`, "relocate-x", "Relocate", ",,"},
		{"Relocate", `{"tenant": "` + strings.Repeat("a", 3000) + `", "to": [2]}`, "relocate-x", "Relocate", ",,"},
		{"Relocate", `"shop"`, "relocate-x", "Relocate", ",,"},
	} {
		l := Of(c.workflow, json.RawMessage(c.input))
		keywords := l.Keyword(Tenant) + "," + l.Keyword(Branch) + "," + l.Keyword(Node)
		if string(l.ID("X")) != c.id || l.Summary() != c.summary || keywords != c.keywords {
			t.Errorf("%s %.60s: got %q, %q and %q", c.workflow, c.input, l.ID("X"), l.Summary(), keywords)
		}
	}
}
