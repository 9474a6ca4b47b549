package fusefs

import (
	"context"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/pgvarve/varve/services/compute/internal/datadir/lazy"
)

type fileNode struct {
	node
	file *lazy.File
}

var _ interface {
	fs.NodeOpener
	fs.NodeGetattrer
	fs.NodeSetattrer
	fs.NodeFlusher
} = (*fileNode)(nil)

func (t *FS) newFile(file *lazy.File, mode uint32) *fileNode {
	n := &fileNode{file: file}
	n.init(t, mode)
	return n
}

func (n *fileNode) Getattr(_ context.Context, _ fs.FileHandle, out *fuse.AttrOut) syscall.Errno {
	info, err := n.file.Stat()
	if err != nil {
		return errnoOf(err)
	}
	n.describe(&out.Attr)
	out.Size = uint64(info.Size)
	out.Blocks = (out.Size + 511) / 512 // A missing block is no hole, and must not look like one.
	out.SetTimes(nil, &info.Modified, &info.Modified)
	return 0
}

func (n *fileNode) Setattr(ctx context.Context, h fs.FileHandle, in *fuse.SetAttrIn, out *fuse.AttrOut) syscall.Errno {
	if size, ok := in.GetSize(); ok {
		if err := n.truncate(int64(size)); err != nil {
			return errnoOf(err)
		}
	}
	return n.node.Setattr(ctx, h, in, out)
}

func (n *fileNode) truncate(size int64) error {
	h, err := n.file.Open()
	if err != nil {
		return err
	}
	defer h.Close()
	return h.Truncate(size)
}

func (n *fileNode) Open(context.Context, uint32) (fs.FileHandle, uint32, syscall.Errno) {
	return n.open()
}

// open chooses how the kernel does the handle's I/O, for the handle's whole life.
//
// The kernel fails an open with EIO if it would mix cached and passthrough handles
// of one inode, or add any other kind to passthrough handles. Replies can overtake
// each other, so a file cannot safely change kind as it becomes whole. Instead every
// handle of a passthrough mount is a passthrough handle, and one of a file that is
// not handed over adds direct I/O, which sends its reads and writes here all the same.
// Only mmap would then see the sparse file, and PostgreSQL maps no relation.
func (n *fileNode) open() (fs.FileHandle, uint32, syscall.Errno) {
	h, err := n.file.Open()
	if err != nil {
		return nil, 0, errnoOf(err)
	}
	flags := uint32(fuse.FOPEN_NOFLUSH)
	switch {
	case !n.tree.passthrough:
		flags |= fuse.FOPEN_KEEP_CACHE
	case !n.file.HandOver():
		flags |= fuse.FOPEN_DIRECT_IO
	}
	return &handle{file: h, passthrough: n.tree.passthrough}, flags, 0
}

type handle struct {
	file        *lazy.Handle
	passthrough bool
}

var _ interface {
	fs.FileReader
	fs.FileWriter
	fs.FileAllocater
	fs.FileReleaser
	fs.FilePassthroughFder
} = (*handle)(nil)

func (h *handle) PassthroughFd() (int, bool) { return h.file.Descriptor(), h.passthrough }

func (h *handle) Read(ctx context.Context, dst []byte, offset int64) (fuse.ReadResult, syscall.Errno) {
	var n int
	err := despiteSignals(ctx, func(ctx context.Context) (err error) {
		n, err = h.file.ReadAt(ctx, dst, offset)
		return err
	})
	if err != nil {
		return nil, errnoOf(err)
	}
	return fuse.ReadResultData(dst[:n]), 0
}

func (h *handle) Write(ctx context.Context, data []byte, offset int64) (uint32, syscall.Errno) {
	err := despiteSignals(ctx, func(ctx context.Context) error { return h.file.WriteAt(ctx, data, offset) })
	if err != nil {
		return 0, errnoOf(err)
	}
	return uint32(len(data)), 0
}

func (h *handle) Allocate(_ context.Context, offset, length uint64, mode uint32) syscall.Errno {
	return errnoOf(h.file.Allocate(mode, int64(offset), int64(length)))
}

func (h *handle) Release(context.Context) syscall.Errno {
	h.file.Close()
	return 0
}
