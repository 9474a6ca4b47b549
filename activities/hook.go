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

// hook is one call of an operator's command or webhook, about one node.
type hook struct {
	purpose string // As a noun, for errors.
	verb    string // As in the flag --VERB-command.
	role    schemas.Role
	node    schemas.NodeID
	env     []string // More variables for the command.
}

func checkWebhook(verb string, webhook schemas.Secret) error {
	if target, err := url.Parse(string(webhook)); webhook != "" && (err != nil || target.Host == "" || target.Scheme != "http" && target.Scheme != "https") {
		return errNoURL(verb)
	}
	return nil
}

func errNoURL(verb string) error {
	return schemas.Errorf(schemas.CodeInvalid, "--%s-webhook is not a URL: write it as https://HOST/PATH", verb)
}

// run keeps the command's text and output out of its error, which enters a history.
func (h hook) run(ctx context.Context, command schemas.Secret) error {
	ctx, cancel := context.WithTimeout(ctx, hookTimeout)
	defer cancel()
	variable := "VARVE_" + strings.ToUpper(h.verb) + "_COMMAND"
	cmd := exec.CommandContext(ctx, "/bin/sh", "-c", `eval "$`+variable+`"`, "varve-"+h.verb, fmt.Sprint(h.node))
	cmd.Env = slices.DeleteFunc(os.Environ(), func(variable string) bool { return strings.HasPrefix(variable, "VARVE_") })
	cmd.Env = append(append(cmd.Env, h.env...), variable+"="+string(command), fmt.Sprint("VARVE_NODE_ID=", h.node), "VARVE_NODE_ROLE="+string(h.role))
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
	slog.WarnContext(ctx, "the "+h.purpose+" command failed", string(h.role), h.node, "error", err, "stderr", string(output))
	return schemas.Errorf(schemas.CodeUnavailable, "the %s command failed (%w): the worker's log has its output", h.purpose, err)
}

// lastBytes keeps the end of what is written to it.
type lastBytes []byte

func (b *lastBytes) Write(p []byte) (int, error) {
	*b = append(*b, p...)
	*b = (*b)[max(0, len(*b)-maxOutput):]
	return len(p), nil
}

// post keeps the URL, which may hold a secret, out of its error.
func (h hook) post(ctx context.Context, webhook, token schemas.Secret) error {
	ctx, cancel := context.WithTimeout(ctx, hookTimeout)
	defer cancel()
	body := fmt.Sprintf(`{"role":%q,"node_id":%d}`, h.role, h.node)
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, string(webhook), strings.NewReader(body))
	if err != nil {
		return errNoURL(h.verb)
	}
	request.Header.Set("Content-Type", "application/json")
	if token != "" {
		request.Header.Set("Authorization", "Bearer "+string(token))
	}
	// A redirect to a login page would end in a 200 that did nothing.
	client := http.Client{CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
	response, err := client.Do(request)
	if failure, ok := errors.AsType[*url.Error](err); ok {
		err = failure.Err
	}
	if err != nil {
		return schemas.Errorf(schemas.CodeUnavailable, "cannot reach the %s webhook: %w", h.purpose, err)
	}
	defer response.Body.Close()
	if response.StatusCode/100 != 2 {
		return schemas.Errorf(schemas.CodeUnavailable, "the %s webhook answered with status %d", h.purpose, response.StatusCode)
	}
	return nil
}
