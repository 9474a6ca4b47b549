package pgproc

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"

	"github.com/pgvarve/varve/schemas"
)

// Initdb makes a cleanly stopped cluster in the new folder dir, whole or not at all.
// It asks for SCRAM passwords, and uses UTF-8 and UTC. The files are not synced, and
// under root they belong to nobody until Home.Chown. Further options of initdb go before those.
func Initdb(ctx context.Context, install Install, dir, superuser string, password schemas.Secret, options ...string) (err error) {
	if err := os.MkdirAll(filepath.Dir(dir), 0o700); err != nil {
		return err
	}
	draft, err := os.MkdirTemp(filepath.Dir(dir), ".initdb-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(draft)) }()
	home, err := openHome(draft, nobody)
	if err != nil {
		return err
	}
	defer home.Close()
	if err := errors.Join(os.WriteFile(home.Path("password"), []byte(string(password)+"\n"), 0o600), home.Chown("password")); err != nil {
		return err
	}

	cmd := home.Command(install.Program("initdb"), "--pgdata="+home.Inside("data"), "--username="+superuser,
		"--pwfile="+home.Inside("password"), "--auth=scram-sha-256", "--encoding=UTF8", "--locale=C.UTF-8",
		"--no-sync", "--no-instructions")
	cmd.Args = append(cmd.Args, options...)
	cmd.Env = append(cmd.Env, "TZ=UTC")
	var complaints bytes.Buffer
	cmd.Stderr = &complaints
	if err := cmd.Start(); err != nil {
		return fmt.Errorf("cannot run initdb: %w: check that every user may run the programs in %s", err, install.Bin)
	}
	stop := context.AfterFunc(ctx, func() { _ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) })
	defer stop()
	if err := cmd.Wait(); err != nil {
		return errors.Join(ctx.Err(), fmt.Errorf("initdb failed: %w: %s", err, bytes.TrimSpace(complaints.Bytes())))
	}
	return os.Rename(home.Path("data"), dir)
}
