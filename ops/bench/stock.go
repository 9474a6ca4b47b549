package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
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
	primary                       = "primary"

	replicatedStock = "stock, two standbys, ANY 1"
	loneStock       = "stock, unreplicated"
)

// stock is a folder of plain PostgreSQL servers, which have an endpoint's shared_buffers.
type stock struct {
	bench
	home *pgproc.Home
	url  string // Of the primary, once it runs.
}

func (b bench) withStockHome(use func(stock) error) error {
	dir, err := os.MkdirTemp(b.dir, "stock-")
	if err != nil {
		return err
	}
	home, err := pgproc.OpenHome(dir, stockAccount)
	if err != nil {
		return err
	}
	defer home.Close()
	return use(stock{bench: b, home: home})
}

func (s stock) initdb() error {
	return errors.Join(pgproc.Initdb(context.Background(), s.install, s.home.Path(primary), "postgres", stockPassword), s.home.Chown())
}

// withLoneStock runs use against a new server that has no standby.
func (b bench) withLoneStock(use func(stock) error, settings ...string) error {
	return b.withStockHome(func(s stock) error {
		if err := s.initdb(); err != nil {
			return err
		}
		address, stop, err := s.start(primary, settings...)
		if err != nil {
			return err
		}
		defer stop()
		s.url = stockURL(address)
		if err := await(s.url, "SELECT current_setting('fsync')::bool"); err != nil {
			return err
		}
		return use(s)
	})
}

// withReplicatedStock runs use against a stock primary whose commits wait for one of
// two standbys: like Varve's, two durable copies of three.
func (b bench) withReplicatedStock(use func(stock) error) error {
	return b.withLoneStock(func(s stock) error {
		for _, name := range []string{"standby1", "standby2"} {
			if err := s.backUp(s.url, name, "--write-recovery-conf", "--create-slot", "--slot="+name); err != nil {
				return err
			}
			_, stop, err := s.start(name)
			if err != nil {
				return err
			}
			defer stop()
		}
		if err := await(s.url, "SELECT count(*) = 2 FROM pg_stat_replication WHERE sync_state = 'quorum'"); err != nil {
			return err
		}
		return use(s)
	}, "synchronous_standby_names=ANY 1 (*)")
}

// settle returns once the servers have nothing left to do, which would slow the next round.
func (s stock) settle() error {
	defer syscall.Sync()
	return errors.Join(execute(s.url, "postgres", "CHECKPOINT"),
		await(s.url, "SELECT coalesce(bool_and(replay_lsn >= pg_current_wal_flush_lsn()), true) FROM pg_stat_replication"))
}

// tool runs one of PostgreSQL's programs as the servers' user.
func (s stock) tool(name string, args ...string) error {
	if out, err := s.home.Command(s.install.Program(name), args...).CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", name, err, out)
	}
	return nil
}

func (s stock) backUp(url, name string, flags ...string) error {
	return s.tool("pg_basebackup", append(flags, "--dbname="+url, "--pgdata="+s.home.Inside(name), "--checkpoint=fast")...)
}

// start does not wait for the server to admit clients.
func (s stock) start(name string, settings ...string) (address string, stop func(), err error) {
	host, port, err := freeAddress()
	if err != nil {
		return "", nil, err
	}
	cmd := s.home.Command(s.install.Program("postgres"), "-D", s.home.Inside(name), "-h", host, "-p", port, "-k", "", "-c", "log_min_messages=panic")
	for _, setting := range settings {
		cmd.Args = append(cmd.Args, "-c", setting)
	}
	cmd.Stderr = os.Stderr
	return net.JoinHostPort(host, port), func() {
		_ = cmd.Process.Signal(syscall.SIGQUIT)
		_ = cmd.Wait() // Its data is thrown away, however it ends.
	}, cmd.Start()
}

func freeAddress() (host, port string, err error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", "", err
	}
	host, port, err = net.SplitHostPort(listener.Addr().String())
	return host, port, errors.Join(err, listener.Close())
}

func stockURL(address string) string {
	return fmt.Sprintf("postgres://postgres:%s@%s/postgres?sslmode=disable", string(stockPassword), address)
}

// dataBytes returns the size of a data directory, less its WAL.
func (s stock) dataBytes(name string) (total float64, err error) {
	err = filepath.WalkDir(s.home.Path(name), func(_ string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if entry.Name() == "pg_wal" {
			return fs.SkipDir
		}
		info, err := entry.Info()
		if err == nil && info.Mode().IsRegular() {
			total += float64(info.Size())
		}
		return err
	})
	return total, err
}
