package client

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/schemas/wire"
	"github.com/pgvarve/varve/services/safekeeper/internal/protocol"
)

const (
	// silentBeats is how many of a safekeeper's heartbeats may go missing.
	silentBeats = 5
	// idleBeats is how many empty frames end a stream. An idle timeline is only watched.
	idleBeats = 3
	// lagLimit is how long the source may trail another member. It is well over the
	// interval at which members report their commit LSNs.
	lagLimit = 300 * time.Millisecond
	// shunTime is how long the others come first, after a source has failed.
	shunTime = 250 * time.Millisecond
)

var errIdle = errors.New("the timeline is idle")

// FollowConfig says which WAL to read.
type FollowConfig struct {
	Timeline schemas.TimelineRef
	Route    schemas.SafekeeperRoute
	Token    schemas.Secret
	From     schemas.LSN // At or after the timeline's origin.
	// Reroute, if set, fetches the present route. It is called, one call at a time and
	// with growing pauses, while a member reports a higher generation than the route's
	// or has lost the timeline, and while no majority that has the WAL is in reach.
	// Reading goes on meanwhile, and after a failure.
	Reroute func(context.Context) (schemas.SafekeeperRoute, error)
	Backlog *Backlog // If set, it counts what this Follow has yet to deliver.
}

// follower watches every member's commit LSN, and reads WAL from one of them.
type follower struct {
	config FollowConfig
	fail   context.CancelCauseFunc
	news   chan struct{} // Signalled when a member reports.
	doubts chan struct{} // Signalled when the route may be old.

	mu      sync.Mutex
	next    schemas.LSN // Only the goroutine that delivers changes it.
	route   schemas.SafekeeperRoute
	members map[schemas.NodeID]*watched
}

// Follow passes committed WAL to deliver, in order and with no gap, in pieces that
// need not end at records and are valid only during the call. It moves to whichever
// member is ahead, and waits for a timeline that does not exist yet. It returns when
// ctx ends, when deliver fails, when every member refuses the token or the LSN, or,
// with CodeStale, when every member has pruned the WAL that comes next.
func Follow(ctx context.Context, config FollowConfig, deliver func(at schemas.LSN, wal []byte) error) error {
	if err := checkRoute(config.Timeline, config.Route); err != nil {
		return err
	}
	ctx, fail := context.WithCancelCause(ctx)
	f := &follower{
		config: config, next: config.From, fail: fail, news: make(chan struct{}, 1), doubts: make(chan struct{}, 1),
	}
	defer config.Backlog.count(f)()
	var watcher sync.WaitGroup
	defer watcher.Wait()
	defer fail(nil)
	watcher.Go(func() { f.watchRoutes(ctx) })
	for ctx.Err() == nil {
		source, commit, shunned := f.leader()
		if commit > f.next {
			f.readFrom(ctx, source, deliver)
			continue
		}
		var again <-chan time.Time
		if shunned {
			again = time.After(shunTime)
		}
		select {
		case <-f.news:
		case <-again:
		case <-ctx.Done():
		}
	}
	return context.Cause(ctx)
}

// readFrom delivers one member's WAL until that member fails, falls behind or has no more.
func (f *follower) readFrom(ctx context.Context, source *watched, deliver func(schemas.LSN, []byte) error) {
	reading, leave := context.WithCancel(ctx)
	var judge sync.WaitGroup
	judge.Go(func() {
		f.awaitLag(reading, source)
		leave()
	})
	open, idle := protocol.Open{Purpose: protocol.Follow, Timeline: f.config.Timeline, From: f.next}, 0
	err := f.receive(reading, source.node, open, protocol.StreamHeartbeat, func(frames *wire.Reader) error {
		at, wal, err := protocol.ReadCommitted(frames)
		switch {
		case err != nil:
			return err
		case at != f.next:
			return schemas.Errorf(schemas.CodeInternal, "it sent WAL at %s, not at %s: report this as a bug", at, f.next)
		case len(wal) > 0:
			idle = 0
			return f.pass(wal, deliver)
		}
		if idle++; idle == idleBeats {
			return errIdle
		}
		return nil
	})
	failed := reading.Err() == nil && !errors.Is(err, errIdle)
	leave()
	judge.Wait()
	f.mu.Lock()
	defer f.mu.Unlock()
	if failed {
		if source.failures++; source.failures == 1 {
			slog.Info("Lost the safekeeper that WAL came from", "timeline", f.config.Timeline, "safekeeper", source.node.ID, "error", err)
		}
		source.shunned = time.Now().Add(shunTime)
	}
	if f.next > open.From {
		source.failures = 0
	}
}

func (f *follower) pass(wal []byte, deliver func(schemas.LSN, []byte) error) error {
	if err := deliver(f.next, wal); err != nil {
		f.fail(err)
		return err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.next += schemas.LSN(len(wal))
	return nil
}

// awaitLag returns once source has not reached what some member had lagLimit ago.
func (f *follower) awaitLag(ctx context.Context, source *watched) {
	for lagging := false; !lagging && ctx.Err() == nil; {
		_, best, _ := f.leader()
		sleep(ctx, lagLimit)
		f.mu.Lock()
		lagging = source.Commit < best
		f.mu.Unlock()
	}
}

// leader returns the member that is furthest ahead among those that have the next byte,
// and of equals the one that has failed least. shunned says that one was passed over for now.
func (f *follower) leader() (leader *watched, commit schemas.LSN, shunned bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, node := range f.route.Nodes {
		switch m := f.members[node.ID]; {
		case m.Commit == 0 || m.Oldest > f.next:
		case time.Now().Before(m.shunned):
			shunned = true
		case m.Commit > commit || m.Commit == commit && m.failures < leader.failures:
			leader, commit = m, m.Commit
		}
	}
	return leader, commit, shunned
}

// receive calls read for each frame, until it fails or the member falls silent.
func (f *follower) receive(ctx context.Context, node schemas.Node, open protocol.Open, heartbeat time.Duration, read func(*wire.Reader) error) error {
	return converse(ctx, node, f.config.Token, open, func(conn *wire.Conn) error {
		for {
			if err := conn.SetReadDeadline(time.Now().Add(silentBeats * heartbeat)); err != nil {
				return err
			}
			if err := read(conn.Frames); err != nil {
				return err
			}
		}
	})
}
