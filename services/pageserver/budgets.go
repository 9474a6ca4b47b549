package pageserver

import (
	"context"
	"os"
	"runtime/debug"
	"syscall"

	"golang.org/x/sync/semaphore"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/protocol"
	"github.com/pgvarve/varve/services/pageserver/internal/shelf"
)

// The memory budget, less the program's own pages, is the heap:
//
//	| layers and cached blocks 1/2 | reads in flight 1/4 | compaction, buffers, garbage 1/4 |
const (
	programBytes = 32 << 20
	// readPageBytes is about what a read holds for a page: its reply, and its versions' blocks.
	readPageBytes = 3 * schemas.PageSize

	smallestProcessBudget = 2 * programBytes
	smallestDiskBudget    = 1 << 20
	mostOpenFiles         = 4096
)

// shares is how a pageserver spends its budgets.
type shares struct {
	layers int64
	reads  readBudget
	disk   shelf.Disk
}

// divide also sets the heap's limit, if the process is the pageserver's own.
func (c *Config) divide() (shares, error) {
	heap := c.MemoryBudget
	if c.OwnsProcess {
		if c.MemoryBudget < smallestProcessBudget {
			return shares{}, schemas.Errorf(schemas.CodeInvalid, "a pageserver cannot run in %d bytes of memory: give --memory-budget at least %dMB", c.MemoryBudget, smallestProcessBudget>>20)
		}
		heap -= programBytes
		debug.SetMemoryLimit(min(heap, debug.SetMemoryLimit(-1))) // A lower GOMEMLIMIT stands.
	}
	disk, err := c.disk()
	return shares{layers: heap / 2, reads: newReadBudget(heap / 4), disk: disk}, err
}

func (c *Config) disk() (disk shelf.Disk, err error) {
	var files syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files); err != nil {
		return disk, os.NewSyscallError("getrlimit", err)
	}
	disk = shelf.Disk{Budget: c.DiskBudget, OpenFiles: int(min(files.Cur/4, mostOpenFiles))}
	if c.DiskBudget == 0 {
		var system syscall.Statfs_t
		if err := syscall.Statfs(c.Dir, &system); err != nil {
			return disk, schemas.Errorf(schemas.CodeInvalid, "cannot measure the disk of %s: give a --disk-budget: %w", c.Dir, err)
		}
		disk.Budget = int64(system.Blocks) * system.Bsize / 2
	} else if c.DiskBudget < smallestDiskBudget {
		return disk, schemas.Errorf(schemas.CodeInvalid, "a disk budget of %d bytes cannot work: give --disk-budget at least 1MB, and best many times the checkpoint distance", c.DiskBudget)
	}
	return disk, nil
}

// readBudget bounds the pages that are being rebuilt or sent, over all connections.
type readBudget struct {
	pages int64
	all   *semaphore.Weighted
}

func newReadBudget(bytes int64) readBudget {
	pages := max(bytes/readPageBytes, 2*protocol.MaxPages)
	return readBudget{pages: pages, all: semaphore.NewWeighted(pages)}
}

// readShare is one connection's way to a readBudget. It gets half at most, so that a
// tenant whose reads wait for downloads leaves room for the others.
type readShare struct{ own, all *semaphore.Weighted }

func (b readBudget) share() readShare {
	return readShare{own: semaphore.NewWeighted(b.pages / 2), all: b.all}
}

// admit waits for room for a request that has passed its checks.
func (s readShare) admit(ctx context.Context, pages int) error {
	if err := s.own.Acquire(ctx, int64(pages)); err != nil {
		return err
	}
	err := s.all.Acquire(ctx, int64(pages))
	if err != nil {
		s.own.Release(int64(pages))
	}
	return err
}

func (s readShare) release(pages int) {
	s.all.Release(int64(pages))
	s.own.Release(int64(pages))
}
