package e2e

import (
	"context"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
	temporal "go.temporal.io/sdk/client"

	"github.com/pgvarve/varve/schemas"
)

// temporalUIStartsShowsAndCancels leaves its screenshots where `go test -artifacts` says.
func temporalUIStartsShowsAndCancels(t *testing.T, c *cluster) {
	ui := temporalUI{t, browser(t), c.status().UI + "/namespaces/varve/workflows"}
	target := c.otherPageserver()
	ui.visit("form", ui.workflows+"/start-workflow",
		typeInto("input#workflowId", "relocate-shop-by-hand"),
		typeInto("input#taskQueue", "varve"),
		typeInto("input#workflowType", "Relocate"),
		typeInto(".cm-content", fmt.Sprintf(`{"tenant": "shop", "partition": 0, "to": %d}`, target)),
		call("click", `[data-testid="start-workflow-button"]:not([disabled])`),
		ui.leadsTo("the workflow has started", func() bool { return c.Try("op", "show", "relocate-shop-by-hand").Status == 0 }))
	move := get[schemas.Operation](c, "op", "wait", "relocate-shop-by-hand")
	equal(t, "pageserver", c.partition().Node, target)
	equal(t, "summary", move.Summary, fmt.Sprint("Relocate partition 0 of shop to pageserver ", target))
	equal(t, "search attributes", move.Tenant+" "+move.Node, fmt.Sprint("shop pageserver-", target))
	ui.visit("history", move.URL, shows("SwitchEndpoints"))
	ui.visit("timeline", strings.TrimSuffix(move.URL, "history")+"timeline", shows("Endpoints switch to the target"))

	drain := c.heldDrain(target)
	ui.visit("details", strings.TrimSuffix(drain.URL, "history")+"user-metadata",
		// The page asks the worker once, and again at the key R.
		chromedp.Evaluate(`setInterval(() => window.dispatchEvent(new KeyboardEvent("keydown", {key: "r"})), 10000)`, nil), shows("varve op resume"))
	ui.visit("cancel", drain.URL,
		press("body", "Request Cancellation"), press(`dialog[open]`, "Confirm"),
		ui.leadsTo("the drain is cancelled", func() bool { return c.operation(drain.ID).Status == schemas.StatusCancelled }))
	equal(t, "policy", c.policyOf(target), schemas.PolicyActive)

	c.found(fmt.Sprint("--limit 2 --node ", target), schemas.WorkflowDrain, schemas.WorkflowRelocate)
	ui.visit("search", ui.workflows+"?query="+url.QueryEscape(fmt.Sprintf(`Node="pageserver-%d"`, target)),
		shows("relocate-shop-by-hand"), shows(string(drain.ID)), until(`!document.body.innerText.includes("create-tenant-shop")`))
}

// heldDrain starts a drain that is paused from its birth, so that it cannot end before its cancel.
func (c *cluster) heldDrain(node schemas.NodeID) (drain schemas.Operation) {
	id := fmt.Sprint("drain-", node)
	_, err := c.temporal().SignalWithStartWorkflow(c.t.Context(), id, schemas.SignalPause, true,
		temporal.StartWorkflowOptions{TaskQueue: schemas.TaskQueue}, string(schemas.WorkflowDrain), schemas.NodeInput{Node: node})
	must(c.t, err)
	eventually(c.t, "status shows the drain, paused", func() bool {
		return slices.ContainsFunc(c.health().Operations, func(op schemas.Operation) bool {
			drain = op
			return string(op.ID) == id && op.Status == schemas.StatusPaused
		})
	})
	equal(c.t, "policy", c.policyOf(node), schemas.PolicyDraining)
	return drain
}

func (c *cluster) policyOf(node schemas.NodeID) schemas.Policy {
	return get[[]schemas.Pageserver](c, "pageserver", "list")[node-1].Policy
}

type temporalUI struct {
	t         *testing.T
	browser   context.Context
	workflows string // The URL of their list.
}

// visit acts on a page in a tab of its own, and takes a screenshot however that ends.
func (ui temporalUI) visit(name, page string, actions ...chromedp.Action) {
	ui.t.Helper()
	must(ui.t, chromedp.Run(ui.browser)) // The first tab keeps the browser open.
	tab, closeTab := chromedp.NewContext(ui.browser)
	defer closeTab()
	failure := chromedp.Run(tab, chromedp.Navigate(page), chromedp.Tasks(actions))
	var picture []byte
	err := chromedp.Run(tab, chromedp.CaptureScreenshot(&picture))
	if err == nil {
		err = os.WriteFile(filepath.Join(ui.t.ArtifactDir(), name+".png"), picture, 0o644)
	}
	if failure != nil || err != nil {
		ui.t.Fatalf("the page %q: %v; its screenshot: %v", name, failure, err)
	}
}

// leadsTo keeps the page open until a click has had its effect.
func (ui temporalUI) leadsTo(what string, holds func() bool) chromedp.Action {
	return chromedp.ActionFunc(func(context.Context) error {
		eventually(ui.t, what, holds)
		return nil
	})
}

// shows also looks into frames, where the UI renders summaries and details.
func shows(text string) chromedp.Action {
	return until(fmt.Sprintf(`[document, ...[...document.querySelectorAll("iframe")].map(f => f.contentDocument)].some(d => d?.body?.textContent.includes(%q))`, text))
}

// press clicks the visible button that has a text.
func press(within, text string) chromedp.Action {
	return until(fmt.Sprintf(`(e => e != null && (e.click(), true))([...document.querySelectorAll(%q)].find(e => e.checkVisibility() && e.innerText.trim() == %q))`,
		within+" button:not([disabled])", text))
}
