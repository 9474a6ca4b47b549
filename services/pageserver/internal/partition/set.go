package partition

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"math/bits"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/client"
	"github.com/pgvarve/varve/services/pageserver/internal/remote"
	"github.com/pgvarve/varve/services/pageserver/internal/shelf"
	"github.com/pgvarve/varve/services/pageserver/internal/timeline"
)

const (
	loadsInFlight = 8
	cacheShare    = 8 // One part in so many of the memory budget caches indexes.
	partitionsDir = "partitions"
)

// Set is the partitions of one pageserver.
type Set struct {
	env         Env
	library     *shelf.Library
	budget      *timeline.Budget
	compactions chan struct{}
	loads       chan struct{}
	warmups     chan struct{}
	allotments  allotments
	started     time.Time
	life        context.Context
	end         context.CancelFunc

	mu sync.RWMutex
	// A detached partition stays, so that its revision still refuses older ones.
	partitions map[schemas.PartitionRef]*partition
	assigned   bool // The controller has said all that this node should hold.
}

// NewSet returns a Set that resumes what its folder says that it held.
func NewSet(env Env) *Set {
	cache := env.MemoryBudget / cacheShare
	s := &Set{
		env: env, library: shelf.NewLibrary(env.Store, cache).On(env.Disk), budget: timeline.NewBudget(env.MemoryBudget - cache),
		partitions: map[schemas.PartitionRef]*partition{}, compactions: make(chan struct{}, compactionsInFlight),
		loads: make(chan struct{}, loadsInFlight), warmups: make(chan struct{}, warmsInFlight),
		allotments: allotments{taken: map[*secondary]int64{}}, started: time.Now(),
	}
	s.life, s.end = context.WithCancel(context.Background())
	s.resume()
	return s
}

// Close stops all work. It commits nothing: the safekeepers still have that WAL.
func (s *Set) Close() {
	s.mu.Lock()
	s.end()
	s.mu.Unlock()
	for _, p := range s.partitions {
		p.close()
	}
}

// Assign applies all that the controller assigned at registration, and deletes the
// folders of other partitions, unless their tenant is spared. One that fails to load does
// not hold up the rest.
func (s *Set) Assign(ctx context.Context, locations []schemas.Location, spared ...schemas.TenantID) {
	var group errgroup.Group
	group.SetLimit(loadsInFlight)
	for _, location := range locations {
		group.Go(func() error {
			if err := s.assign(ctx, location); err != nil && ctx.Err() == nil {
				slog.Warn("cannot take up an assigned partition", "partition", location.Partition, "error", err)
			}
			return nil
		})
	}
	_ = group.Wait() // None returns an error.

	s.mu.Lock()
	defer s.mu.Unlock()
	if ctx.Err() != nil {
		return
	}
	s.assigned = true
	s.dropUnheard(spared)
	if err := errors.Join(s.removeStrays(statesDir, spared), s.removeStrays(partitionsDir, spared)); err != nil {
		slog.Warn("cannot delete the files of partitions that have left", "error", err)
	}
}

// assign waits only for a partition that is to serve reads.
func (s *Set) assign(ctx context.Context, location schemas.Location) error {
	if location.Mode == schemas.Attached {
		return s.SetLocation(ctx, location)
	}
	_, err := s.begin(location)
	return err
}

func (s *Set) removeStrays(under string, spared []schemas.TenantID) error {
	held := map[string]bool{}
	for ref := range s.partitions {
		held[folderOf(ref)] = true
	}
	root := filepath.Join(s.env.Dir, under)
	entries, err := os.ReadDir(root)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for _, entry := range entries {
		owns := func(id schemas.TenantID) bool { return strings.HasPrefix(entry.Name(), id.String()) }
		if !held[entry.Name()] && !slices.ContainsFunc(spared, owns) {
			err = errors.Join(err, os.RemoveAll(filepath.Join(root, entry.Name())))
		}
	}
	return err
}

func (s *Set) dirOf(ref schemas.PartitionRef) string {
	return filepath.Join(s.env.Dir, partitionsDir, folderOf(ref))
}

func folderOf(ref schemas.PartitionRef) string { return fmt.Sprintf("%s-%d", ref.Tenant, ref.Index) }

// Ready returns nil once Assign has finished.
func (s *Set) Ready() error {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if !s.assigned {
		return schemas.Errorf(schemas.CodeUnavailable, "pageserver %d has not loaded its partitions yet: check that the controller is up", s.env.Node)
	}
	return nil
}

// SetLocation returns once the partition is in the given mode. The change goes on
// if the caller gives up, until a later location replaces it.
func (s *Set) SetLocation(ctx context.Context, location schemas.Location) error {
	t, err := s.begin(location)
	if err != nil {
		return err
	}
	if err := t.wait(ctx, t.reached.done); err != nil {
		return err
	}
	return t.reached.err
}

func checkLocation(l schemas.Location) error {
	switch {
	case l.Mode != schemas.Attached && l.Mode != schemas.Secondary && l.Mode != schemas.Detached:
		return schemas.Errorf(schemas.CodeInvalid, "%q is not a mode: use attached, secondary or detached", l.Mode)
	case l.Mode == schemas.Attached && (bits.OnesCount32(uint32(l.Count)) != 1 || uint32(l.Partition.Index) >= uint32(l.Count)):
		return schemas.Errorf(schemas.CodeInvalid, "there is no partition %d of %d: the count must be a power of two, above the index", l.Partition.Index, l.Count)
	case l.Splitting && (l.Count.Check() != nil || (2*l.Count).Check() != nil || uint32(l.Partition.Index) >= uint32(l.Count)):
		return schemas.Errorf(schemas.CodeInvalid, "cannot split partition %d of %d: the count must be a power of two, above the index and below %d", l.Partition.Index, l.Count, schemas.MaxPartitions)
	}
	return nil
}

func (s *Set) begin(location schemas.Location) (*tenure, error) {
	if err := checkLocation(location); err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.life.Err() != nil {
		return nil, schemas.Errorf(schemas.CodeUnavailable, "pageserver %d is shutting down", s.env.Node)
	}
	return s.partition(location.Partition).begin(location, false)
}

// partition is called under mu. The caller gives a new one its first tenure.
func (s *Set) partition(ref schemas.PartitionRef) *partition {
	if p := s.partitions[ref]; p != nil {
		return p
	}
	log, dir := slog.With("partition", ref.String()), filepath.Join(s.env.Dir, statesDir, folderOf(ref))
	p := &partition{
		set: s, ref: ref, log: log, shelf: s.library.Shelf(s.dirOf(ref)), bookmarks: bookmarker{dir: dir, log: log},
		changed: make(chan struct{}, 1), uplink: &uplink{Store: s.env.Store, life: s.life, settle: s.env.PutSettle},
	}
	p.uplink.doubted.Store(&s.started)
	p.store, p.shelf.Missing = remote.Mirror{Store: p.uplink, Dir: filepath.Join(dir, documentsDir)}, p.explainMissing
	s.partitions[ref] = p
	return p
}

// find returns a partition's present tenure and its attachment. Either may be nil.
func (s *Set) find(ref schemas.PartitionRef) (*tenure, *Attachment) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	p := s.partitions[ref]
	if p == nil {
		return nil, nil
	}
	return p.tenure, p.attachment.Load()
}

// ForReads returns a partition that can serve reads. Its ballot does not matter:
// every attachment holds the same history, as far as it has come.
func (s *Set) ForReads(ref schemas.PartitionRef) (*Attachment, error) {
	t, a := s.find(ref)
	if a != nil {
		return a, nil
	}
	if t != nil && t.reached.failed() && schemas.CodeOf(t.reached.err) == schemas.CodeBroken {
		return nil, t.reached.err
	}
	return nil, schemas.Errorf(schemas.CodeUnavailable, "partition %s is not loaded on pageserver %d", ref, s.env.Node)
}

// ForWrites returns a partition that is attached at exactly that ballot.
func (s *Set) ForWrites(ref schemas.PartitionRef, ballot schemas.Ballot) (*Attachment, error) {
	notReady := s.Ready()
	t, a := s.find(ref)
	switch {
	case t == nil && notReady != nil:
		return nil, notReady
	case t != nil && ballot > t.location.Ballot:
		return nil, schemas.Errorf(schemas.CodeUnavailable, "pageserver %d has not been given partition %s at ballot %d yet", s.env.Node, ref, ballot)
	case t == nil || ballot < t.location.Ballot || t.location.Mode != schemas.Attached:
		return nil, schemas.Errorf(schemas.CodeStale, "partition %s is not attached to pageserver %d at ballot %d: look up its placement again", ref, s.env.Node, ballot)
	case t.reached.failed():
		return nil, t.reached.err
	case a == nil || a.location.Ballot != ballot || a == a.partition.learnt.Load():
		return nil, schemas.Errorf(schemas.CodeUnavailable, "pageserver %d is still loading partition %s", s.env.Node, ref)
	}
	return a, nil
}

// Status describes a partition. It lists timelines once they are loaded at its ballot.
func (s *Set) Status(ref schemas.PartitionRef) (client.Status, error) {
	notReady := s.Ready()
	t, a := s.find(ref)
	status := client.Status{Mode: schemas.Detached, Timelines: map[schemas.TimelineID]client.TimelineStatus{}}
	if t == nil {
		return status, notReady
	}
	status.Mode, status.Ballot = t.location.Mode, t.location.Ballot
	if status.Mode == schemas.Attached && a != nil && a.location.Ballot == status.Ballot {
		a.describe(&status)
	}
	return status, nil
}
