package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pgvarve/varve/ops/internal/harness"
)

func TestAWrongSettingSaysWhatIsExpected(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	token, empty := filepath.Join(dir, "token"), filepath.Join(dir, "empty")
	must(t, os.WriteFile(token, []byte("hush\n"), 0o600))
	must(t, os.WriteFile(empty, nil, 0o600))
	const node = "serve safekeeper --check --id=1 --api=http://127.0.0.1:1 --listen=127.0.0.1:0 --data-listen=127.0.0.1:0"
	for _, c := range []struct{ env, line, want string }{
		{"", node, ""},
		{"VARVE_MEMORY_BUDGET=1GB VARVE_CATALOG_FILE=/none VARVE_SEEDS=1 VARVE_NODE_ID=2", node, ""},
		{"VARVE_CONTROLLER_SERVICE_HOST=x VARVE_CONTROLLER_PORT=tcp://x:1 VARVE_WORKER_PORT_7480_TCP_ADDR=x", node, ""},
		{"VARVE_BIN=/mine", "version", ""},
		{"VARVE_EVICT_ATFER=1m", node, "did you mean VARVE_EVICT_AFTER?"},
		{"VARVE_APII=hush", "tenant list", "did you mean VARVE_API?"},
		{"VARVE_STOER=hush", "up", "did you mean VARVE_STORE?"},
		{"VARVE_COLOUR_OF_DISK=hush", node, "a safekeeper takes VARVE_ADVERTISE, VARVE_API,"},
		{"VARVE_EVICT_AFTER=5", node, `VARVE_EVICT_AFTER: --evict-after cannot be "5": write a time with its unit`},
		{"", node + " --log-level=loud", "write debug, info, warn or error"},
		{"VARVE_TOKEN=hush", node, "both VARVE_TOKEN and VARVE_TOKEN_FILE are set"},
		{"VARVE_TOKEN_FILE=hush", node, "cannot read the file that VARVE_TOKEN_FILE names"},
		{"VARVE_TOKEN_FILE=" + empty, node, "is empty"},
		{"", node + " --api=http://127.0.0.1:1,127.0.0.1:2", `"127.0.0.1:2" in --api is not a URL`},
		{"", node + " --listen=:7500", "add --advertise"},
		{"", node + " --data-listen=0.0.0.0:7501", "add --advertise"},
		{"", node + " --advertise=http://a.test", "write the HOST or HOST:PORT"},
		{"", node + " --data-advertise=0.0.0.0", "write the HOST or HOST:PORT"},
	} {
		cli := harness.CLI{Bin: bin, Dir: dir, Env: append([]string{"VARVE_TOKEN_FILE=" + token}, strings.Fields(c.env)...)}
		got := cli.Try(strings.Fields(c.line)...)
		if got.Status != 2*min(len(c.want), 1) || !strings.Contains(got.Stderr, c.want) || strings.Contains(got.Stderr, "hush") {
			t.Errorf("%s varve %s: got %+v, want %q and no secret", c.env, c.line, got, c.want)
		}
	}
}
