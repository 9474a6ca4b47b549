package promql

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

const rules = "../../deploy/prometheus/"

func promtool(t *testing.T, args ...string) {
	t.Helper()
	if out, err := exec.Command("../../../.tools/promtool", args...).CombinedOutput(); err != nil {
		t.Fatalf("promtool, which `make test-packages` installs: %v\n%s", err, out)
	}
}

func TestEveryAlertIsValidAndFiresInItsTest(t *testing.T) {
	promtool(t, "check", "rules", "--lint-fatal", rules+"alerts.yaml")
	promtool(t, "test", "rules", rules+"alerts_test.yaml")
	alerts, err := Alerts()
	if err != nil || len(alerts) == 0 {
		t.Fatalf("found no alerts: %v", err)
	}
	for _, path := range []string{rules + "alerts_test.yaml", "../../../docs/telemetry.md"} {
		text, err := os.ReadFile(path)
		for _, alert := range alerts {
			if !strings.Contains(string(text), alert.Name) {
				t.Errorf("%s lacks %s (%v)", path, alert.Name, err)
			}
		}
	}
}

func TestEveryPanelIsValidPromQL(t *testing.T) {
	panels, err := Panels()
	if err != nil || len(panels) == 0 {
		t.Fatalf("found no panels: %v", err)
	}
	asRules := "groups:\n- name: dashboard\n  rules:\n"
	for i, panel := range panels {
		asRules += fmt.Sprintf("  - {record: panel_%d, expr: %q}\n", i, panel.Expr)
	}
	path := filepath.Join(t.TempDir(), "panels.yaml")
	if err := os.WriteFile(path, []byte(asRules), 0o600); err != nil {
		t.Fatal(err)
	}
	promtool(t, "check", "rules", path)
}

func TestNamesAreFound(t *testing.T) {
	metrics, labels := Query{Expr: `histogram_quantile(0.99, sum by (a, le) (rate(x_bucket{b=~"c|d", e!="f"}[5m]))) > 1e3 or typo`}.Names()
	if got := fmt.Sprint(metrics, labels); got != "[x_bucket typo] [b e a le]" {
		t.Errorf("got %s", got)
	}
}
