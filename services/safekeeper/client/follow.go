package client

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/schemas/wire"
	"github.com/pgvarve/varve/services/safekeeper/internal/protocol"
)

const (
	// silenceLimit is several of a safekeeper's heartbeats.
	silenceLimit = 5 * time.Second
	// lagLimit is how long the source may trail another member. It is well over the
	// interval at which members report their commit LSNs.
	lagLimit = 300 * time.Millisecond
)

// FollowConfig says which WAL to read.
type FollowConfig struct {
	Timeline schemas.TimelineRef
	Route    schemas.SafekeeperRoute
	Token    schemas.Secret
	From     schemas.LSN // At or after the timeline's origin.
	// Reroute, if set, fetches the present route. It is called, one call at a time and
	// with growing pauses, while a member reports a higher generation than the route's
	// or has lost the timeline, and while no member that has the WAL is in reach.
	// Reading goes on meanwhile, and after a failure.
	Reroute func(context.Context) (schemas.SafekeeperRoute, error)
}

// follower watches every member's commit LSN, and reads WAL from one of them.
type follower struct {
	config FollowConfig
	next   schemas.LSN
	fail   context.CancelCauseFunc
	news   chan struct{} // Signalled when a member reports.

	mu       sync.Mutex
	commits  map[schemas.NodeID]schemas.LSN // Of the members that are in reach.
	refusals map[schemas.NodeID]bool
}

// Follow passes committed WAL to deliver, in order and with no gap, in pieces that
// need not end at records and are valid only during the call. It moves to whichever
// member is ahead, and waits for a timeline that does not exist yet. It returns when
// ctx ends, when deliver fails, or when every member refuses the token or the LSN.
func Follow(ctx context.Context, config FollowConfig, deliver func(at schemas.LSN, wal []byte) error) error {
	if err := checkRoute(config.Timeline, config.Route); err != nil {
		return err
	}
	ctx, fail := context.WithCancelCause(ctx)
	f := &follower{
		config: config, next: config.From, fail: fail, news: make(chan struct{}, 1),
		commits: map[schemas.NodeID]schemas.LSN{}, refusals: map[schemas.NodeID]bool{},
	}
	var watchers sync.WaitGroup
	defer watchers.Wait()
	defer fail(nil)
	for _, node := range config.Route.Nodes {
		watchers.Go(func() { redial(ctx, config.Timeline, node.ID, func() error { return f.watch(ctx, node) }) })
	}
	for ctx.Err() == nil {
		if source, commit := f.leader(); commit > f.next {
			f.readFrom(ctx, source, deliver)
			continue
		}
		select {
		case <-f.news:
		case <-ctx.Done():
		}
	}
	return context.Cause(ctx)
}

func (f *follower) watch(ctx context.Context, node schemas.Node) error {
	open := protocol.Open{Purpose: protocol.Watch, Timeline: f.config.Timeline, From: f.config.From}
	err := f.receive(ctx, node, open, func(commit schemas.LSN, _ []byte) error {
		f.mu.Lock()
		f.commits[node.ID] = commit
		delete(f.refusals, node.ID)
		f.mu.Unlock()
		select {
		case f.news <- struct{}{}:
		default:
		}
		return nil
	})
	f.mu.Lock()
	defer f.mu.Unlock()
	delete(f.commits, node.ID)
	if code := schemas.CodeOf(err); code == schemas.CodeInvalid || code == schemas.CodeUnauthorized {
		if f.refusals[node.ID] = true; len(f.refusals) == len(f.config.Route.Nodes) {
			f.fail(err)
		}
	}
	return err
}

// readFrom delivers one member's WAL until that member fails or falls behind.
func (f *follower) readFrom(ctx context.Context, source schemas.Node, deliver func(schemas.LSN, []byte) error) {
	reading, leave := context.WithCancel(ctx)
	var judge sync.WaitGroup
	judge.Go(func() {
		f.awaitLag(reading, source.ID)
		leave()
	})
	open := protocol.Open{Purpose: protocol.Follow, Timeline: f.config.Timeline, From: f.next}
	err := f.receive(reading, source, open, func(at schemas.LSN, wal []byte) error {
		if at != f.next {
			return schemas.Errorf(schemas.CodeInternal, "it sent WAL at %s, not at %s: report this as a bug", at, f.next)
		}
		if len(wal) == 0 {
			return nil
		}
		if err := deliver(at, wal); err != nil {
			f.fail(err)
			return err
		}
		f.next += schemas.LSN(len(wal))
		return nil
	})
	if reading.Err() == nil {
		slog.Info("Lost the safekeeper that WAL came from", "timeline", f.config.Timeline, "safekeeper", source.ID, "error", err)
	}
	leave()
	judge.Wait()
	// Until it reports again, the others come first.
	f.mu.Lock()
	delete(f.commits, source.ID)
	f.mu.Unlock()
}

// awaitLag returns once source has not reached what some member had lagLimit ago.
func (f *follower) awaitLag(ctx context.Context, source schemas.NodeID) {
	for lagging := false; !lagging && ctx.Err() == nil; {
		_, best := f.leader()
		sleep(ctx, lagLimit)
		f.mu.Lock()
		lagging = f.commits[source] < best
		f.mu.Unlock()
	}
}

func (f *follower) leader() (leader schemas.Node, commit schemas.LSN) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, node := range f.config.Route.Nodes {
		if f.commits[node.ID] > commit {
			leader, commit = node, f.commits[node.ID]
		}
	}
	return leader, commit
}

func (f *follower) receive(ctx context.Context, node schemas.Node, open protocol.Open, handle func(schemas.LSN, []byte) error) error {
	return converse(ctx, node, f.config.Token, open, func(conn *wire.Conn) error {
		for {
			if err := conn.SetReadDeadline(time.Now().Add(silenceLimit)); err != nil {
				return err
			}
			lsn, wal, err := protocol.ReadCommitted(conn.Frames)
			if err != nil {
				return err
			}
			if err := handle(lsn, wal); err != nil {
				return err
			}
		}
	})
}
