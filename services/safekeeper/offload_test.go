package safekeeper

import (
	"bytes"
	"context"
	"io"
	"iter"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/objectstore"
	"github.com/pgvarve/varve/services/safekeeper/client"
	"github.com/pgvarve/varve/services/safekeeper/internal/walstore"
	"github.com/pgvarve/varve/services/safekeeper/internal/waltest"
)

const soon = 20 * time.Millisecond

// bucket is a real directory store that can hang, and counts what it is asked.
type bucket struct {
	objectstore.Store
	dir           string
	hung          atomic.Bool
	waiting, puts atomic.Int64
}

func newBucket(t *testing.T) *bucket {
	b := &bucket{dir: t.TempDir()}
	var err error
	b.Store, err = objectstore.Open(t.Context(), b.dir)
	must(t, err)
	return b
}

func (b *bucket) config(offloadAfter, evictAfter time.Duration) Config {
	return Config{Store: b.dir, OffloadAfter: offloadAfter, EvictAfter: evictAfter, openStore: func(ctx context.Context, _ string) (objectstore.Store, error) {
		b.wait(ctx)
		return b, nil
	}}
}

func (b *bucket) wait(ctx context.Context) {
	b.waiting.Add(1)
	defer b.waiting.Add(-1)
	for b.hung.Load() && ctx.Err() == nil {
		sleep(ctx, time.Millisecond)
	}
}

func (b *bucket) Put(ctx context.Context, key string, body io.ReadSeeker) error {
	b.wait(ctx)
	b.puts.Add(1)
	return b.Store.Put(ctx, key, body)
}

func (b *bucket) Get(ctx context.Context, key string) (io.ReadCloser, error) {
	b.wait(ctx)
	return b.Store.Get(ctx, key)
}

func (b *bucket) List(ctx context.Context, prefix string) iter.Seq2[objectstore.Object, error] {
	b.wait(ctx)
	return b.Store.List(ctx, prefix)
}

// objects returns the files of the timeline's objects whose names match pattern.
func (b *bucket) objects(pattern string) []string {
	paths, _ := filepath.Glob(filepath.Join(b.dir, "wal", ref.String(), "0"+pattern))
	return paths
}

func (b *bucket) wholes() int { return len(b.objects("*")) - len(b.objects("*.partial")) }

func (b *bucket) read(t *testing.T) (wal []byte) {
	t.Helper()
	must(t, client.ReadOffloaded(t.Context(), b.Store, ref, waltest.Origin, waltest.Origin.Start, func(_ schemas.LSN, more []byte) error {
		wal = append(wal, more...)
		return nil
	}))
	return wal
}

func (m *member) segments() int {
	paths, _ := filepath.Glob(filepath.Join(m.timelineDir(), "0*"))
	return len(paths)
}

func (c *cluster) awaitEviction(log *waltest.Log, members ...*member) {
	c.t.Helper()
	for _, m := range members {
		c.awaitStatus(m, func(s client.Status) bool { return s.Evicted && s.FlushLSN == log.End() && m.segments() == 0 })
	}
}

func damage(t *testing.T, path string) {
	data, err := os.ReadFile(path)
	must(t, err)
	data[len(data)-10] ^= 1
	must(t, os.WriteFile(path, data, 0o600))
}

func TestEachSegmentIsUploadedOnceAndRemovedBelowTheHorizon(t *testing.T) {
	t.Parallel()
	b, log := newBucket(t), &waltest.Log{}
	c := newClusterWith(t, b.config(time.Hour, time.Hour))
	c.write(log, c.members, 1200<<10)
	horizon := log.End()
	c.write(log, c.members, 2<<20)
	c.eventually("the segments are offloaded", func() bool { return b.wholes() == 3 })

	c.setHorizon(horizon, c.members...)
	for _, m := range c.members {
		c.awaitStatus(m, func(s client.Status) bool {
			return s.OldestLSN == walstore.Floor(waltest.Origin, horizon) && s.OffloadedLSN == walstore.Floor(waltest.Origin, log.End()) && m.segments() == 3
		})
	}
	c.eventually("the first segment leaves the store", func() bool { return b.wholes() == 2 })
	if puts := b.puts.Load(); puts != 3 {
		t.Fatalf("3 segments took %d uploads", puts)
	}
	c.requireDelivers(log, client.FollowConfig{Route: c.route, From: horizon}, func() {})
	requireCode(t, client.Follow(c.ctx, client.FollowConfig{Timeline: ref, Route: c.route, Token: token, From: waltest.Origin.Start}, nil), schemas.CodeStale)
}

func TestPartialSegmentIsOffloadedAlsoWithoutTheFirstMember(t *testing.T) {
	t.Parallel()
	b, log := newBucket(t), &waltest.Log{}
	c := newClusterWith(t, b.config(soon, time.Hour))
	must(t, c.members[0].stop())
	p := c.elect(c.route, nil)
	for _, size := range []int{100, 1 << 20, 300} {
		c.commit(p, log, size)
		c.eventually("the store has all the WAL", func() bool { return bytes.Equal(b.read(t), log.Bytes) })
	}
	for _, m := range c.members[1:] {
		c.awaitStatus(m, func(s client.Status) bool { return s.OffloadedLSN == log.End() })
	}
	c.eventually("each member has one partial object", func() bool { return len(b.objects("*.partial")) == 2 })

	partials := b.objects("*.partial")
	if damage(t, partials[0]); !bytes.Equal(b.read(t), log.Bytes) {
		t.Fatal("the sound partial object was not used")
	}
	if damage(t, partials[1]); !bytes.Equal(b.read(t), log.Bytes[:walstore.Floor(waltest.Origin, log.End())-waltest.Origin.Start]) {
		t.Fatal("damaged WAL was delivered")
	}
}

func TestHungStoreStopsPruningAndEvictionButNoCommit(t *testing.T) {
	t.Parallel()
	b, log := newBucket(t), &waltest.Log{}
	b.hung.Store(true)
	c := newClusterWith(t, b.config(soon, soon))
	c.write(log, c.members, 1200<<10)
	c.setHorizon(log.End(), c.members...)
	c.eventually("every member waits for the store", func() bool { return b.waiting.Load() == 3 })
	if status := c.statusOf(c.members[0]); status.Evicted || status.OldestLSN != waltest.Origin.Start {
		t.Fatalf("got %+v", status)
	}

	// The horizon is not sent again.
	for _, m := range c.members {
		must(t, m.stop())
		m.start()
	}
	b.hung.Store(false)
	c.awaitEviction(log, c.members...)
	oldest := c.statusOf(c.members[0]).OldestLSN
	if oldest != walstore.Floor(waltest.Origin, log.End()) {
		t.Fatalf("the log begins at %s", oldest)
	}

	b.hung.Store(true)
	evictedAt := log.End()
	c.write(log, c.members, 100, 1<<20)
	must(t, c.members[0].stop())
	c.members[0].start()
	c.requireDelivers(log, client.FollowConfig{Route: schemas.SafekeeperRoute{Nodes: c.route.Nodes[:1]}, From: evictedAt}, func() {})
	b.hung.Store(false)
	for _, m := range c.members {
		c.requireDelivers(log, client.FollowConfig{Route: schemas.SafekeeperRoute{Nodes: []schemas.Node{m.node}}, From: oldest}, func() {})
	}
}

func TestWatchedTimelineIsEvictedAndComesBackOnDemand(t *testing.T) {
	t.Parallel()
	b, log := newBucket(t), &waltest.Log{}
	c := newClusterWith(t, b.config(time.Hour, soon))
	c.awaitEviction(log, c.members...)

	ctx, cancel := context.WithCancel(c.ctx)
	var follower sync.WaitGroup
	defer follower.Wait()
	defer cancel()
	var followed atomic.Pointer[[]byte]
	followed.Store(new([]byte))
	follower.Go(func() {
		_ = client.Follow(ctx, client.FollowConfig{Timeline: ref, Route: c.route, Token: token, From: waltest.Origin.Start}, func(_ schemas.LSN, wal []byte) error {
			followed.Store(new(slices.Concat(*followed.Load(), wal)))
			return nil
		})
	})
	for _, size := range []int{1100 << 10, 500} {
		c.write(log, c.members, size)
		c.eventually("the follower has all the WAL", func() bool { return bytes.Equal(*followed.Load(), log.Bytes) })
		c.awaitEviction(log, c.members...)
	}
	m := c.members[0]
	must(t, m.stop())
	m.start()
	if status, err := m.Configure(c.ctx, ref, withFour(3)); err != nil || !status.Evicted || status.FlushLSN != log.End() || status.LastLogTerm == 0 {
		t.Fatalf("got %+v, %v", status, err)
	}
	c.requireServes(log, m.node)
}

func TestEvictedMemberCatchesUpALaggardThroughTheProposer(t *testing.T) {
	t.Parallel()
	b, log := newBucket(t), &waltest.Log{}
	c := newClusterWith(t, b.config(time.Hour, soon))
	c.write(log, c.members, 100)
	c.write(log, c.members[:2], 5000)
	c.awaitEviction(log, c.members[0])
	c.write(log, []*member{c.members[0], c.members[2]}, 200)
	c.requireServes(log, c.members[2].node)
}

func TestPullFromAnEvictedDonorNeitherSharesNorDeletesItsPartialSegment(t *testing.T) {
	t.Parallel()
	b, log := newBucket(t), &waltest.Log{}
	c := newClusterWith(t, b.config(time.Hour, soon))
	c.write(log, c.members, 1100<<10)
	c.awaitEviction(log, c.members...)
	donors, target := b.objects("*.partial"), c.spare(4)
	c.pullUntil(target, withFour(3), log)
	c.awaitEviction(log, append(c.members, target)...)
	if now := b.objects("*.partial"); len(donors) != 3 || len(now) != 4 || !slices.Equal(now[:3], donors) || !strings.Contains(now[3], ".4.") {
		t.Fatalf("the partial objects went from %v to %v", donors, now)
	}

	for _, m := range c.members {
		must(t, m.Exclude(c.ctx, ref, schemas.Configuration{Generation: 4, Members: []schemas.NodeID{4}}))
	}
	c.eventually("the excluded members remove their own", func() bool { return len(b.objects("*.partial")) == 1 })
	c.requireServes(log, target.node)
}

func TestDamagedObjectIsNeitherReliedOnNorServed(t *testing.T) {
	t.Parallel()
	b, log := newBucket(t), &waltest.Log{}
	c := newClusterWith(t, b.config(soon, time.Hour))
	c.write(log, c.members, 1100<<10)
	m := c.members[0]
	for _, m := range c.members {
		c.awaitStatus(m, func(s client.Status) bool { return s.OffloadedLSN == log.End() })
		must(t, m.stop())
	}
	for _, path := range b.objects("*") {
		damage(t, path)
	}
	m.config.EvictAfter = soon
	m.start()
	c.awaitEviction(log, m)
	if !bytes.Equal(b.read(t), log.Bytes) {
		t.Fatal("it was evicted onto damaged objects")
	}

	damage(t, b.objects("*.1.*")[0])
	target := c.spare(4)
	_, err := target.PullTimeline(c.ctx, ref, client.Pull{Configuration: withFour(3), Donors: []schemas.Node{m.node}})
	if requireCode(t, err, schemas.CodeUnavailable); !strings.Contains(err.Error(), "damaged") {
		t.Fatal(err)
	}
	c.members[1].start()
	c.requireServes(log, c.route.Nodes[:2]...)
}
