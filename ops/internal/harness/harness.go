// Package harness drives a local cluster through the varve program, as a user does.
// The end-to-end tests and the benchmarks share it.
package harness

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/pgvarve/varve/services/checkout"
)

const commandTimeout = 5 * time.Minute

// Build brings both programs up to date, and returns their folder.
func Build() (string, error) {
	root, err := checkout.Root()
	if err != nil {
		return "", err
	}
	if out, err := exec.Command("make", "-C", root, "build").CombinedOutput(); err != nil {
		return "", fmt.Errorf("make build: %w\n%s", err, out)
	}
	return filepath.Join(root, "bin"), nil
}

// CLI runs varve against one cluster's folder.
type CLI struct {
	Bin  string // The folder of the programs.
	Dir  string
	Env  []string
	User *syscall.Credential // Nil for the caller's own.
}

// Result is how a command ended.
type Result struct {
	Stdout, Stderr string
	Status         int
}

// Command prepares a run of varve. The caller's own Varve and telemetry variables are
// left out, so that it cannot reach another cluster or collector.
func (c CLI) Command(ctx context.Context, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, filepath.Join(c.Bin, "varve"), args...)
	for _, variable := range os.Environ() {
		if strings.HasPrefix(variable, "VARVE_PG_BIN=") || !strings.HasPrefix(variable, "VARVE_") && !strings.HasPrefix(variable, "OTEL_") {
			cmd.Env = append(cmd.Env, variable)
		}
	}
	cmd.Env = append(append(cmd.Env, "VARVE_DIR="+c.Dir, "AWS_EC2_METADATA_DISABLED=true"), c.Env...)
	cmd.Dir, cmd.SysProcAttr = "/", &syscall.SysProcAttr{Credential: c.User, Pdeathsig: syscall.SIGTERM}
	return cmd
}

// Try runs varve. One that cannot start, or is ended by a signal, has status -1.
func (c CLI) Try(args ...string) Result {
	ctx, cancel := context.WithTimeout(context.Background(), commandTimeout)
	defer cancel()
	var stdout, stderr bytes.Buffer
	cmd := c.Command(ctx, args...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); cmd.ProcessState == nil {
		return Result{Stderr: err.Error(), Status: -1}
	}
	return Result{Stdout: stdout.String(), Stderr: stderr.String(), Status: cmd.ProcessState.ExitCode()}
}

// JSON runs varve with --json, and decodes the one value that it must print.
func JSON[T any](c CLI, args ...string) (out T, err error) {
	result := c.Try(append([]string{"--json"}, args...)...)
	if result.Status != 0 {
		return out, fmt.Errorf("varve %s: status %d: %s", strings.Join(args, " "), result.Status, result.Stderr)
	}
	if err := json.Unmarshal([]byte(result.Stdout), &out); err != nil {
		return out, fmt.Errorf("varve %s printed %q: %w", strings.Join(args, " "), result.Stdout, err)
	}
	return out, nil
}

// Do runs varve for its effect.
func (c CLI) Do(args ...string) error {
	_, err := JSON[json.RawMessage](c, args...)
	return err
}

// Up starts the cluster on free ports, in the foreground of a child that stops it if
// this process dies, and returns a function that stops it.
func (c CLI) Up(flags ...string) (down func() error, err error) {
	cmd := c.Command(context.Background(), append([]string{"up", "--json", "--port=0"}, flags...)...)
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	stdout, err := cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	if json.NewDecoder(stdout).Decode(new(json.RawMessage)) != nil {
		return nil, fmt.Errorf("varve up: %w: %s", cmd.Wait(), &stderr)
	}
	return func() error {
		if err := c.Do("down"); err != nil {
			return err
		}
		if err := cmd.Wait(); cmd.ProcessState.Exited() && err != nil {
			return fmt.Errorf("varve up: %w: %s", err, &stderr)
		}
		return nil
	}, nil
}
