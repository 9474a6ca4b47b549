package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"syscall"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pgproc"
)

const (
	stockAccount  schemas.Account = 9998
	stockPassword schemas.Secret  = "bench"
)

// withReplicatedStock runs use against a stock primary whose commits wait for one of
// two standbys: like Varve's, two durable copies of three.
func (b bench) withReplicatedStock(use func(url string) error) (err error) {
	home, err := pgproc.OpenHome(filepath.Join(b.dir, "stock"), stockAccount)
	if err != nil {
		return err
	}
	defer home.Close()
	if err := errors.Join(pgproc.Initdb(context.Background(), b.install, home.Path("primary"), "postgres", stockPassword), home.Chown()); err != nil {
		return err
	}
	url, stop, err := b.startStock(home, "primary", "synchronous_standby_names=ANY 1 (*)")
	if err != nil {
		return err
	}
	defer stop()
	for _, name := range []string{"standby1", "standby2"} {
		backup := home.Command(b.install.Program("pg_basebackup"), "--dbname="+url, "--pgdata="+home.Inside(name),
			"--write-recovery-conf", "--checkpoint=fast", "--create-slot", "--slot="+name)
		if out, err := backup.CombinedOutput(); err != nil {
			return fmt.Errorf("pg_basebackup: %w\n%s", err, out)
		}
		_, stop, err := b.startStock(home, name)
		if err != nil {
			return err
		}
		defer stop()
	}
	if err := await(url, "SELECT count(*) = 2 AND current_setting('fsync')::bool FROM pg_stat_replication WHERE sync_state = 'quorum'"); err != nil {
		return err
	}
	return use(url)
}

func (b bench) startStock(home *pgproc.Home, name string, settings ...string) (url string, stop func(), err error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", nil, err
	}
	address := listener.Addr().String()
	host, port, err := net.SplitHostPort(address)
	if err = errors.Join(err, listener.Close()); err != nil {
		return "", nil, err
	}
	cmd := home.Command(b.install.Program("postgres"), "-D", home.Inside(name), "-h", host, "-p", port, "-k", "", "-c", "log_min_messages=panic")
	for _, setting := range settings {
		cmd.Args = append(cmd.Args, "-c", setting)
	}
	cmd.Stderr = os.Stderr
	if err := cmd.Start(); err != nil {
		return "", nil, err
	}
	stop = func() {
		_ = cmd.Process.Signal(syscall.SIGQUIT)
		_ = cmd.Wait() // Its data is thrown away, however it ends.
	}
	url = fmt.Sprintf("postgres://postgres:%s@%s/postgres?sslmode=disable", string(stockPassword), address)
	if err := await(url, "SELECT true"); err != nil {
		stop()
		return "", nil, err
	}
	return url, stop, nil
}
