package endpoint

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/internal/datadir"
	"github.com/pgvarve/varve/services/compute/internal/feed"
	"github.com/pgvarve/varve/services/compute/internal/postmaster"
	pageserver "github.com/pgvarve/varve/services/pageserver/client"
	"github.com/pgvarve/varve/services/pgproc"
	"github.com/pgvarve/varve/services/postgres/control"
)

const (
	// readyPatience is how long the feed waits for the log's hint before it tries anyway.
	readyPatience = time.Second
	// unsentInterval is how often the unsent WAL is measured.
	unsentInterval = 250 * time.Millisecond
)

// instance is one term: one proposer, one data directory and one postmaster.
type instance struct {
	env     *Environment
	spec    schemas.EndpointSpec
	homeDir string
	logger  *slog.Logger

	// life ends with the first failure, which is its cause, or with close. It outlasts
	// the order to stop, since a clean shutdown still reads pages and sends WAL.
	life     context.Context
	fail     context.CancelCauseFunc
	watchers sync.WaitGroup

	feed     *feed.Feed
	proposer Proposer
	pages    Pages
	readers  readers
	home     *pgproc.Home
	dir      *datadir.Dir
	origin   schemas.LogOrigin
	nonce    [32]byte // Seals the files that the log carries.
	settings settings
	server   *postmaster.Process
}

// boot takes an elected instance to where it admits clients.
func (in *instance) boot(ctx context.Context, install pgproc.Install, progress func(string)) error {
	in.watchers.Go(in.watchProposer)
	defer context.AfterFunc(ctx, func() { in.fail(ctx.Err()) })()

	progress("waiting for the pageservers to reach " + in.proposer.Start().String())
	err := in.buildDataDir()
	if err == nil {
		progress("waiting for PostgreSQL to start")
		err = in.startServer(install)
	}
	if err != nil {
		in.fail(err)
	}
	return context.Cause(in.life)
}

func (in *instance) buildDataDir() (err error) {
	if err := Clean(in.homeDir); err != nil {
		return err
	}
	if in.home, err = pgproc.OpenHome(in.homeDir, in.spec.Account); err != nil {
		return err
	}
	in.pages = in.env.OpenPages(in.spec.Timeline.Tenant)
	in.readers.committed = in.proposer.Committed
	in.watchers.Go(func() { in.pages.Hold(in.life, in.spec.Timeline.Timeline, in.readers.oldest) })
	snapshot, err := in.pages.Snapshot(in.life, in.spec.Timeline.Timeline, in.proposer.Start())
	if err != nil {
		return fmt.Errorf("cannot get the data directory at %s: %w", in.proposer.Start(), err)
	}
	defer snapshot.Close()
	in.dir, err = datadir.Open(in.life, datadir.Config{Home: in.home, Snapshot: snapshot, Fetch: in.fetch, Mode: in.env.DataDir, CacheBudget: in.env.CacheBudget})
	if err != nil {
		return err
	}
	if got := in.dir.Snapshot().LSN; got != in.proposer.Start() {
		return schemas.Errorf(schemas.CodeBroken, "the log ends at %s, but the pageserver's data directory is of %s: see its log", in.proposer.Start(), got)
	}
	cluster, err := control.Parse(in.dir.Snapshot().Control)
	if err != nil {
		return err
	}
	in.nonce = cluster.Nonce
	in.origin, err = postmaster.Prepare(in.home, in.dir.Snapshot(), in.spec.Imported != nil)
	return err
}

// fetch reads blocks that this instance has never written, and so are as at its start.
func (in *instance) fetch(ctx context.Context, rel schemas.RelTag, first schemas.BlockNumber, dst []byte) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(in.life, cancel)() // A backend cannot exit in the middle of a read.
	return in.readers.fetch(func(lsn schemas.LSN) error {
		return in.pages.ReadPages(ctx, pageserver.PageRequest{
			Timeline: in.spec.Timeline.Timeline, Rel: rel, First: first,
			LSN: lsn, NotModifiedSince: in.proposer.Start(),
		}, dst)
	})
}

func (in *instance) startServer(install pgproc.Install) (err error) {
	options := postmaster.Options{Port: in.spec.Port, Standby: feed.NewName(), Imported: in.spec.Imported}
	if options.Settings, err = in.loadSettings(); err != nil {
		return fmt.Errorf("cannot put the settings of ALTER SYSTEM in place: %w", err)
	}
	if in.server, err = postmaster.Start(install, in.home, options, in.logger); err != nil {
		return err
	}
	in.watchers.Go(in.watchServer)
	in.watchers.Go(in.watchUnsent)
	in.watchers.Go(func() { in.runFeed(options.Standby) })
	select {
	case <-in.feed.Synchronous():
	case <-in.life.Done():
		return context.Cause(in.life)
	}
	if err := in.server.Admit(in.life, in.spec.Superuser); err != nil {
		return err
	}
	if err := in.server.EnsureLogin(in.life, in.spec.Superuser, in.spec.Password); err != nil {
		return err
	}
	return in.handOverSettings()
}

func (in *instance) runFeed(name string) {
	select {
	case <-in.server.Ready():
	case <-time.After(readyPatience):
	case <-in.life.Done():
		return
	}
	source := feed.Source{
		Socket: in.server.Socket(), Name: name, Users: postmaster.Superusers(in.home, in.spec.Superuser),
		Start: in.proposer.Start(), Append: in.pacedAppend(),
	}
	if err := in.feed.Run(in.life, source); err != nil {
		in.fail(err)
	}
}

func (in *instance) watchProposer() {
	select {
	case <-in.proposer.Done():
		in.fail(in.proposer.Err())
	case <-in.life.Done():
	}
}

func (in *instance) watchServer() {
	select {
	case <-in.server.Exited():
		in.fail(in.server.Err())
	case <-in.life.Done():
	}
}

// watchUnsent looks at pg_wal, because a feed that is held up hears nothing of new WAL.
func (in *instance) watchUnsent() {
	ticker := time.NewTicker(unsentInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
		case <-in.life.Done():
			return
		}
		written, err := postmaster.NewestSegment(in.home, in.origin.SegmentSize)
		if err != nil {
			in.fail(fmt.Errorf("cannot read PostgreSQL's WAL folder: %w", err))
		} else if committed := in.proposer.Committed(); written > committed+schemas.LSN(in.env.MaxUnsentBytes) {
			in.fail(schemas.Errorf(schemas.CodeConflict,
				"PostgreSQL wrote over %d MiB of WAL that the safekeepers lack, and was stopped; no acknowledged commit is lost: "+
					"check them with `varve safekeeper list`, then start the endpoint again", in.env.MaxUnsentBytes>>20))
		}
	}
}

// shutdown stops PostgreSQL cleanly, if the quorum takes its last record in time.
func (in *instance) shutdown() {
	ctx, cancel := in.env.whileStopping(in.life)
	defer cancel()
	if !in.server.Shutdown(ctx) && in.life.Err() == nil {
		in.logger.Warn("a clean stop takes too long; stopping in immediate mode", "committed", in.proposer.Committed())
	}
}

// close stops PostgreSQL in immediate mode, and removes all but the proposer.
func (in *instance) close() (err error) {
	if in.server != nil {
		in.server.Quit()
	}
	in.fail(context.Canceled)
	if in.server != nil {
		err = in.server.Reap()
	}
	in.watchers.Wait()
	if err := in.saveLastFiles(); err != nil {
		in.logger.Warn("cannot save the statistics, or the newest settings of ALTER SYSTEM", "error", err)
	}
	if in.dir != nil {
		err = errors.Join(err, in.dir.Close())
	}
	if in.pages != nil {
		in.pages.Close()
	}
	if in.home != nil {
		err = errors.Join(err, in.home.Close())
	}
	if err != nil {
		return errors.Join(err, Clean(in.homeDir))
	}
	return os.RemoveAll(in.homeDir)
}
