package lazy

import (
	"context"
	"errors"
	"io"
	"os"

	"golang.org/x/sys/unix"

	"github.com/pgvarve/varve/schemas"
)

// Handle is an open File. It is safe for concurrent use until it is closed.
type Handle struct {
	file  *File
	local *os.File
	fd    int
}

// Close must be called exactly once.
func (h *Handle) Close() { h.file.release() }

// Descriptor returns the local file's descriptor, valid until the handle or the
// store is closed. Reading or writing it is sound only if the file is handed over.
func (h *Handle) Descriptor() int { return h.fd }

// ReadAt reads as pread does: a short count means the end of the file.
func (h *Handle) ReadAt(ctx context.Context, dst []byte, offset int64) (int, error) {
	need := touched(offset, len(dst))
	defer h.file.finishRead(need)
	if err := h.file.prepareRead(ctx, need); err != nil {
		return 0, err
	}
	// No block in use becomes missing again, so the read itself needs no lock.
	n, err := h.local.ReadAt(dst, offset)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return n, err
}

func (f *File) prepareRead(ctx context.Context, need span) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.use(need); f.missing == 0 {
		return nil
	}
	if _, miss := f.firstMissing(need); miss {
		f.launch(need.aligned(clusterBlocks))
	}
	if next := f.ahead.after(need); len(f.flights) < maxFlightsAhead {
		f.launch(next)
	}
	return f.await(ctx, need)
}

func (f *File) finishRead(need span) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.unuse(need)
}

// WriteAt writes all of data. It fetches only blocks that it overwrites in part.
func (h *Handle) WriteAt(ctx context.Context, data []byte, offset int64) error {
	f := h.file
	f.mu.Lock()
	defer f.mu.Unlock()
	blocks := touched(offset, len(data))
	f.use(blocks)
	defer f.unuse(blocks)
	for _, edge := range [...]int64{offset, offset + int64(len(data))} {
		if edge%schemas.PageSize == 0 {
			continue
		}
		if err := f.await(ctx, touched(edge, 1)); err != nil {
			return err
		}
	}
	err := f.withRoom(func() error {
		f.disown(blocks) // First, since a write that fails may have changed them in part.
		_, err := h.local.WriteAt(data, offset)
		return err
	})
	if err != nil {
		return err
	}
	f.markPresent(covered(offset, len(data)))
	f.settle()
	return nil
}

// Truncate sets the size. What it cuts off is zeros if the file grows again.
func (h *Handle) Truncate(size int64) error {
	f := h.file
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := h.local.Truncate(size); err != nil {
		return err
	}
	f.lowerFloor(size)
	f.settle()
	return nil
}

// Allocate reserves space as fallocate does. It refuses the modes that change or
// move data, which would have to change what is missing too.
func (h *Handle) Allocate(mode uint32, offset, length int64) error {
	if mode&^unix.FALLOC_FL_KEEP_SIZE != 0 {
		return unix.EOPNOTSUPP
	}
	conn, err := h.local.SyscallConn()
	if err != nil {
		return err
	}
	closed := conn.Control(func(fd uintptr) { err = unix.Fallocate(int(fd), mode, offset, length) })
	return errors.Join(closed, err)
}
