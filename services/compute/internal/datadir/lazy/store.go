// Package lazy keeps files whose pages are fetched when they are first needed.
//
// A file stands for one segment of a relation as it was at X, the LSN at which the
// endpoint started. Its bytes live in a local sparse file:
//
//	0                                   floor                  size
//	| present | missing | present | missing | local: written, or zeros |
//
// The floor is the smallest size that the file has had since X. Only a block below
// it can be missing. A block that was fetched and never written is clean, and may be
// evicted: it is still as at X. A written block stays, since it cannot be fetched again.
// A whole file can be handed over, and its local file may then be read and written by
// anyone, so nothing of it is evicted any more.
package lazy

import (
	"context"
	"errors"
	"maps"
	"os"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pgvarve/varve/schemas"
)

// maxFetches bounds a store's concurrent calls of its Fetch.
const maxFetches = 32

// ErrInterrupted means that the caller's context ended while it waited for a fetch.
// The fetch goes on, and the call may be repeated.
var ErrInterrupted = errors.New("interrupted while waiting for a page")

var errClosed = errors.New("the data directory is closed")

// Fetch fills dst with a fork's pages from first on. It waits for as long as the
// pageserver is away, and returns soon after ctx ends.
type Fetch func(ctx context.Context, rel schemas.RelTag, first schemas.BlockNumber, dst []byte) error

// Segment is the run of a fork's blocks that one file held at X.
type Segment struct {
	Rel    schemas.RelTag
	First  schemas.BlockNumber
	Blocks int
}

// Store holds the local side of a set of files, in one flat folder. The files have
// no names here, so a rename does not concern it.
type Store struct {
	folder  *os.Root
	fetch   Fetch
	started time.Time
	ctx     context.Context // Ends every fetch, and every wait for one.
	stop    context.CancelFunc
	slots   chan struct{} // One element for each running fetch.
	tasks   sync.WaitGroup
	lastID  atomic.Uint64

	cache       cache
	cannotEvict sync.Once

	filling   atomic.Bool
	fillQueue chan *File

	mu   sync.Mutex         // Taken after a File's.
	open map[*File]struct{} // The files that hold a descriptor; nil once closed.
}

// NewStore keeps its files in the empty folder, which it closes when it is closed.
func NewStore(folder *os.Root, fetch Fetch) *Store {
	ctx, stop := context.WithCancel(context.Background())
	s := &Store{
		folder: folder, fetch: fetch, started: time.Now(), ctx: ctx, stop: stop,
		slots:     make(chan struct{}, maxFetches),
		fillQueue: make(chan *File, fillQueueLength),
		open:      map[*File]struct{}{},
	}
	s.SetBudget(0)
	return s
}

// NewFile returns a file that holds the segment; the zero Segment gives an empty
// file. It does no I/O: the local file is made on first use.
func (s *Store) NewFile(origin Segment) *File {
	return &File{
		store: s, id: s.lastID.Add(1), origin: origin,
		floor: int64(origin.Blocks) * schemas.PageSize, missing: origin.Blocks,
	}
}

// Stop fails every call that waits for a fetch, now and later.
func (s *Store) Stop() { s.stop() }

// Close stops the store and closes its descriptors, those of open handles too.
func (s *Store) Close() error {
	s.Stop()
	s.mu.Lock()
	open := slices.Collect(maps.Keys(s.open))
	s.open = nil
	s.mu.Unlock()
	for _, f := range open {
		f.mu.Lock()
		f.closeLocal()
		f.mu.Unlock()
	}
	s.tasks.Wait()
	return s.folder.Close()
}

func (s *Store) openLocal(f *File) (*os.File, error) {
	local, err := s.folder.OpenFile(f.localName(), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.open == nil {
		return nil, errors.Join(errClosed, local.Close())
	}
	s.open[f] = struct{}{}
	return local, nil
}

func (s *Store) forget(f *File) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.open, f)
}

func (f *File) localName() string { return strconv.FormatUint(f.id, 10) }
