package shelf

import (
	"cmp"
	"container/list"
	"math"
	"os"
	"sync"
	"time"

	"github.com/pgvarve/varve/services/objectstore"
	"github.com/pgvarve/varve/services/pageserver/internal/layer"
)

const (
	downloadsInFlight = 8
	defaultOpenFiles  = 512
)

// Disk is what a Library may use. The zero value sets no budget.
type Disk struct {
	// Budget bounds the bytes of all layer files, drafts and spill files.
	Budget int64
	// OpenFiles bounds the layer files that are open while nobody reads them.
	OpenFiles int
	// Write stands in for the files' own Write, so that a test can fill the disk.
	Write func(*os.File, []byte) (int, error)
}

// Library is what all of a process's shelves share: the store, and the disk.
type Library struct {
	store     objectstore.Store
	cache     *layer.Cache
	downloads chan struct{}
	disk      Disk

	// mu guards the fields below, and those of every Shelf, Layer and file. Under it
	// names are changed, but no data is read, written or freed.
	mu       sync.Mutex
	used     int64         // Bytes on the disk, or promised to a download.
	unsent   int64         // Of those, the bytes of drafts and of layers that await their upload.
	fetching int           // Downloads that have been promised their bytes.
	uses     uint64        // Counts reads and writes of layers, to order them by.
	cold     list.List     // The files that may be evicted, the longest unread first.
	idle     list.List     // The open files that nobody reads, in the same order.
	closing  []*os.File    // Closed by unlock, since closing a deleted file frees its blocks.
	changed  chan struct{} // Closed when there may be more room; nil while nobody waits.

	linked map[string]*file // By name: files with several links that were found on the disk.

	lingering  int // Files that go once the garbage collector finds them unreachable.
	sweeper    *time.Timer
	sweepPause time.Duration
}

// NewLibrary returns a Library that keeps cacheSize bytes of layers' blocks in memory.
func NewLibrary(store objectstore.Store, cacheSize int64) *Library {
	l := &Library{store: store, cache: layer.NewCache(cacheSize), downloads: make(chan struct{}, downloadsInFlight), linked: map[string]*file{}}
	return l.On(Disk{})
}

// On sets the disk of a Library that has no shelf yet, and returns the Library.
func (l *Library) On(disk Disk) *Library {
	disk.Budget, disk.OpenFiles = cmp.Or(disk.Budget, math.MaxInt64), cmp.Or(disk.OpenFiles, defaultOpenFiles)
	if disk.Write == nil {
		disk.Write = (*os.File).Write
	}
	l.disk = disk
	return l
}

// Used returns the bytes that count against the budget.
func (l *Library) Used() int64 {
	l.mu.Lock()
	defer l.unlock()
	return l.used
}

func (l *Library) unlock() {
	closing := l.closing
	l.closing = nil
	l.mu.Unlock()
	for _, handle := range closing {
		_ = handle.Close() // It was only read.
	}
}

// locked runs change under the lock, and then gives up whatever is over a bound.
func (l *Library) locked(change func()) {
	l.mu.Lock()
	defer l.unlock()
	change()
	l.evictDownTo(l.disk.Budget)
	for l.idle.Len() > l.disk.OpenFiles {
		l.idle.Front().Value.(*file).shut()
	}
}

func (l *Library) wake() {
	if l.changed != nil {
		close(l.changed)
		l.changed = nil
	}
}

func (l *Library) nextChange() <-chan struct{} {
	if l.changed == nil {
		l.changed = make(chan struct{})
	}
	return l.changed
}
