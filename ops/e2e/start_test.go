package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	temporal "go.temporal.io/sdk/client"

	"github.com/pgvarve/varve/schemas"
)

func TestStartingWorkflows(t *testing.T) {
	shop(t).inTurn(relocateStartsFromREST, temporalUIStartsShowsAndCancels, workflowWithBadInputFailsAtOnce)
}

func relocateStartsFromREST(t *testing.T, c *cluster) {
	target := c.otherPageserver()
	request, err := http.NewRequest(http.MethodPost, c.status().API+"/control/v1/tenant/shop/relocate", strings.NewReader(fmt.Sprintf(`{"to": %d}`, target)))
	must(t, err)
	request.Header.Set("Authorization", "Bearer "+strings.TrimSpace(c.Try("token").Stdout))
	response, err := http.DefaultClient.Do(request)
	must(t, err)
	defer response.Body.Close()
	equal(t, "status", response.StatusCode, http.StatusAccepted)
	var started struct{ ID string }
	must(t, json.NewDecoder(response.Body).Decode(&started))
	c.do("op", "wait", started.ID)
	equal(t, "pageserver", c.partition().Node, target)
}

// until waits in the page itself, since chromedp's copy of the DOM loses track of the UI as it renders.
func until(condition string) chromedp.Action {
	return chromedp.Poll(condition, nil, chromedp.WithPollingTimeout(patience), chromedp.WithPollingInterval(50*time.Millisecond))
}

func call(method, selector string) chromedp.Action {
	return until(fmt.Sprintf(`(e => e != null && (e.%s(), true))(document.querySelector(%q))`, method, selector))
}

func typeInto(selector, text string) chromedp.Action {
	return chromedp.Tasks{call("focus", selector), chromedp.KeyEvent(text)}
}

// browser is a headless Chromium that can resolve no name, so it reaches loopback alone.
func browser(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(context.Background(), 7*patience) // Its start, and each page.
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewExecAllocator(ctx, append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.WindowSize(1400, 1200), chromedp.DisableGPU, chromedp.WSURLReadTimeout(patience),
		chromedp.Flag("no-sandbox", os.Geteuid() == 0),
		chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true), chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx, chromedp.WithErrorf(func(string, ...any) {}))
	t.Cleanup(cancel)
	return ctx
}

func (c *cluster) temporal() temporal.Client {
	client, err := temporal.Dial(temporal.Options{HostPort: c.status().Temporal, Namespace: schemas.Namespace})
	must(c.t, err)
	c.t.Cleanup(client.Close)
	return client
}

func workflowWithBadInputFailsAtOnce(t *testing.T, c *cluster) {
	client := c.temporal()
	for i, bad := range []struct{ workflow, input, want string }{
		{"Relocate", `{"tenant": "shoq", "to": 2}`, "shoq"},
		{"Relocate", `{"tenant": "shop", "to": 9}`, "9"},
		{"Relocate", fmt.Sprintf(`{"tenant": "shop", "to": %d}`, c.partition().Node), "already"},
		{"Relocate", `{"tenant": "shop", "too": 2}`, "too"},
		{"Relocate", `"shop"`, `{"tenant"`},
		{"CreateTenant", `{"name": "shop"}`, "shop"},
		{"CreateTenant", `{"name": "a b"}`, "letters, digits"},
		{"CreateBranch", `{"tenant": "shop", "name": "a", "at": "yesterday-ish"}`, "0/16B3748"},
		{"CreateBranch", `{"tenant": "shop", "name": "a", "at": "FF/0"}`, "head"},
		{"DeleteBranch", `{"tenant": "shop", "branch": "nain"}`, "nain"},
		{"DeleteTenant", `{}`, "tenant"},
	} {
		id := fmt.Sprint("bad-", i)
		_, err := client.ExecuteWorkflow(t.Context(), temporal.StartWorkflowOptions{ID: id, TaskQueue: schemas.TaskQueue}, bad.workflow, json.RawMessage(bad.input))
		must(t, err)
		c.refuses(1, bad.want, "op", "wait", id)
		for _, step := range c.operation(schemas.OperationID(id)).Steps {
			if step.Attempts > 1 {
				t.Errorf("%s %s: %+v was retried", bad.workflow, bad.input, step)
			}
		}
	}
	equal(t, "branches", len(get[[]schemas.Branch](c, "branch", "list", "shop")), 1)
	equal(t, "claims", c.claims(), 0)
}
