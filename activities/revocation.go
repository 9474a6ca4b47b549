package activities

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/pgvarve/varve/schemas"
)

const (
	// hookTimeout is less than stallLimit, so that the error names the hook.
	hookTimeout = 50 * time.Second
	maxOutput   = 2 << 10
)

// Revocation is how a pageserver is kept from writing to the object store. Each way that
// is set is used, and may be used more than once for one node.
type Revocation struct {
	// Command is run by /bin/sh, with the node's id in $1 and in VARVE_NODE_ID.
	Command schemas.Secret
	// Webhook is a URL that is sent {"role": "pageserver", "node_id": N}, with WebhookToken if there is one.
	Webhook, WebhookToken schemas.Secret
	// Supervisor is the URL of a local cluster's supervisor, which stops the process for good.
	Supervisor string
	// Delay is how long a revocation takes to reach all of the store.
	Delay time.Duration
}

// WithRevocation lets Decommission do without an operator.
func WithRevocation(r Revocation) Option { return func(s *Steps) { s.revocation = r } }

// Check refuses settings that cannot work.
func (r Revocation) Check() error {
	if r.Delay < 0 {
		return schemas.Errorf(schemas.CodeInvalid, "cannot wait for %s: give --revocation-delay 0 or more", r.Delay)
	}
	if hook, err := url.Parse(string(r.Webhook)); r.Webhook != "" && (err != nil || hook.Host == "" || hook.Scheme != "http" && hook.Scheme != "https") {
		return schemas.Errorf(schemas.CodeInvalid, "--revoke-webhook is not a URL: write it as https://HOST/PATH")
	}
	return nil
}

func (r Revocation) configured() bool {
	return r.Command != "" || r.Webhook != "" || r.Supervisor != ""
}

func (r Revocation) revoke(ctx context.Context, node schemas.NodeID) (err error) {
	if !r.configured() {
		return schemas.Errorf(schemas.CodeUnavailable, "this worker cannot revoke credentials: give all workers the same flags")
	}
	if r.Command != "" {
		err = r.run(ctx, node)
	}
	if r.Webhook != "" && err == nil {
		progress(ctx, "calling the webhook")
		err = r.post(ctx, node)
	}
	return err
}

// run keeps the command's text and output out of its error, which enters a history.
func (r Revocation) run(ctx context.Context, node schemas.NodeID) error {
	ctx, cancel := context.WithTimeout(ctx, hookTimeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, "/bin/sh", "-c", `eval "$VARVE_REVOKE_COMMAND"`, "varve-revoke", fmt.Sprint(node))
	cmd.Env = slices.DeleteFunc(os.Environ(), func(variable string) bool { return strings.HasPrefix(variable, "VARVE_") })
	cmd.Env = append(cmd.Env, "VARVE_REVOKE_COMMAND="+string(r.Command), fmt.Sprint("VARVE_NODE_ID=", node))
	var output lastBytes
	cmd.Stderr, cmd.WaitDelay = &output, time.Second
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	err := cmd.Run()
	if err == nil || errors.Is(err, exec.ErrWaitDelay) {
		return nil
	}
	if ctx.Err() != nil {
		err = fmt.Errorf("it was stopped, for it may take %s at most", hookTimeout)
	}
	slog.WarnContext(ctx, "the revocation command failed", "pageserver", node, "error", err, "stderr", string(output))
	return schemas.Errorf(schemas.CodeUnavailable, "the revocation command failed (%w): the worker's log has its output", err)
}

// lastBytes keeps the end of what is written to it.
type lastBytes []byte

func (b *lastBytes) Write(p []byte) (int, error) {
	*b = append(*b, p...)
	*b = (*b)[max(0, len(*b)-maxOutput):]
	return len(p), nil
}

// post keeps the URL, which may hold a secret, out of its error.
func (r Revocation) post(ctx context.Context, node schemas.NodeID) error {
	ctx, cancel := context.WithTimeout(ctx, hookTimeout)
	defer cancel()
	body := fmt.Sprintf(`{"role":%q,"node_id":%d}`, schemas.RolePageserver, node)
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, string(r.Webhook), strings.NewReader(body))
	if err != nil {
		return schemas.Errorf(schemas.CodeInvalid, "--revoke-webhook is not a URL: write it as https://HOST/PATH")
	}
	request.Header.Set("Content-Type", "application/json")
	if r.WebhookToken != "" {
		request.Header.Set("Authorization", "Bearer "+string(r.WebhookToken))
	}
	// A redirect to a login page would end in a 200 that revoked nothing.
	client := http.Client{CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
	response, err := client.Do(request)
	if failure, ok := errors.AsType[*url.Error](err); ok {
		err = failure.Err
	}
	if err != nil {
		return schemas.Errorf(schemas.CodeUnavailable, "cannot reach the revocation webhook: %w", err)
	}
	defer response.Body.Close()
	if response.StatusCode/100 != 2 {
		return schemas.Errorf(schemas.CodeUnavailable, "the revocation webhook answered with status %d", response.StatusCode)
	}
	return nil
}
