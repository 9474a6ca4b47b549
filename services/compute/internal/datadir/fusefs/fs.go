// Package fusefs serves a tree of lazy files through FUSE. The names live in memory,
// and every change comes through the kernel, so the kernel may cache them for good.
//
// The serving process must not use its own mount. If it is killed while one of its
// threads waits for an answer, that thread cannot die, and it keeps open the device
// whose closing would release it. A forked child that inherits an open file of the
// mount, or a poll by Go's runtime, can stall the threads that would answer.
package fusefs

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"strings"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/internal/datadir/lazy"
)

const (
	cacheTime = 24 * time.Hour
	// maxBackground bounds the kernel's own read-ahead requests. Closes queue behind
	// them, so it is well above what a few stalled scans use.
	maxBackground = 128
	// maxStackDepth lets the local files lie on an overlay, as in a container.
	maxStackDepth = 2
	// drainTime is how long Wait gives the kernel to end the connection.
	drainTime = time.Second
)

// Config says where and how to mount.
type Config struct {
	Folder      *os.File // The open mount point, whose Name is its path.
	Store       *lazy.Store
	UID, GID    int  // The owner of everything in the tree.
	Passthrough bool // Use it if the kernel allows.
}

// FS is a mounted tree. It starts empty, and its Add methods must all be called
// before anyone uses the mount.
type FS struct {
	store       *lazy.Store
	owner       fuse.Owner
	started     time.Time
	passthrough bool
	root        *dirNode
	served      chan struct{} // Closed when the connection has ended.
}

// Mount mounts and serves a tree until Unmount. After an error, call Unmount too.
func Mount(ctx context.Context, cfg Config) (*FS, error) {
	t := &FS{
		store: cfg.Store, owner: fuse.Owner{Uid: uint32(cfg.UID), Gid: uint32(cfg.GID)},
		started: time.Now(), served: make(chan struct{}),
	}
	t.root = t.newDir(0o700)
	device, err := attach(ctx, cfg.Folder)
	if err != nil {
		return nil, err
	}
	options := newOptions(cfg.Passthrough)
	// Given a descriptor's path, go-fuse takes over the descriptor and mounts nothing.
	server, err := fuse.NewServer(fs.NewNodeFS(t.root, options), descriptorPath(device), &options.MountOptions)
	if err != nil {
		return nil, err
	}
	t.passthrough = cfg.Passthrough && canPassThrough(server, cfg.Store)
	go func() {
		defer close(t.served)
		server.Serve()
	}()
	return t, nil
}

func newOptions(passthrough bool) *fs.Options {
	timeout := cacheTime
	options := &fs.Options{
		EntryTimeout: &timeout, AttrTimeout: &timeout, NegativeTimeout: &timeout, NullPermissions: true,
		MountOptions: fuse.MountOptions{
			Name:                     subtype,
			Logger:                   slog.NewLogLogger(slog.Default().Handler(), slog.LevelDebug),
			MaxBackground:            maxBackground,
			MaxStackDepth:            maxStackDepth,
			DisableXAttrs:            true,
			DisableReadDirPlus:       true, // PostgreSQL lists every database as it starts, for the names alone.
			DisableSplice:            true,
			EnableSymlinkCaching:     true,
			ExplicitDataCacheControl: true,
		},
	}
	if !passthrough {
		options.DisabledCapabilities = fuse.CAP_PASSTHROUGH
	}
	return options
}

// canPassThrough tries it, as the answer depends on the kernel, on our privileges
// and on the file system that holds the local files.
func canPassThrough(server *fuse.Server, store *lazy.Store) bool {
	probe := store.NewFile(lazy.Segment{})
	defer probe.Remove()
	h, err := probe.Open()
	if err != nil {
		return false
	}
	defer h.Close()
	id, errno := server.RegisterBackingFd(&fuse.BackingMap{Fd: int32(h.Descriptor())})
	return errno == 0 && server.UnregisterBackingFd(id) == 0
}

// Passthrough reports whether whole files are read and written by the kernel alone.
func (t *FS) Passthrough() bool { return t.passthrough }

// Wait follows Unmount, and waits for the last request. An ordinary user cannot cut
// off a process that still has files open, so the wait is bounded.
func (t *FS) Wait() {
	select {
	case <-t.served:
	case <-time.After(drainTime):
	}
}

// AddFolder adds a folder, and any parents it lacks. Paths start at the mount point.
func (t *FS) AddFolder(path string) error {
	_, err := t.folder(path)
	return err
}

// AddFile adds a file, and any parents it lacks.
func (t *FS) AddFile(path string, file *lazy.File) error {
	return t.add(path, t.newFile(file, 0o600), syscall.S_IFREG)
}

// AddLink adds a symbolic link, and any parents it lacks.
func (t *FS) AddLink(path, target string) error {
	return t.add(path, t.newLink(target), syscall.S_IFLNK)
}

func (t *FS) add(path string, node fs.InodeEmbedder, kind uint32) error {
	cut := strings.LastIndexByte(path, '/') + 1
	parent, err := t.folder(path[:cut])
	if err != nil {
		return err
	}
	if name := path[cut:]; name == "" || !parent.AddChild(name, t.inode(node, kind), false) {
		return &os.PathError{Op: "add", Path: path, Err: syscall.EEXIST}
	}
	return nil
}

func (t *FS) folder(path string) (*fs.Inode, error) {
	at := t.root.EmbeddedInode()
	for name := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '/' }) {
		child := at.GetChild(name)
		if child == nil {
			child = t.inode(t.newDir(0o700), syscall.S_IFDIR)
			at.AddChild(name, child, false)
		}
		if !child.IsDir() {
			return nil, &os.PathError{Op: "add", Path: path, Err: syscall.ENOTDIR}
		}
		at = child
	}
	return at, nil
}

// inode is persistent, as the tree is the only record of the node.
func (t *FS) inode(node fs.InodeEmbedder, kind uint32) *fs.Inode {
	return t.root.NewPersistentInode(context.Background(), node, fs.StableAttr{Mode: kind})
}

// errnoOf passes on what the local disk says. A failed fetch, which has a code, is
// EIO whatever lies behind it. Its cause cannot be told to the caller, so it is logged.
func errnoOf(err error) syscall.Errno {
	if err == nil {
		return 0
	}
	_, coded := errors.AsType[*schemas.Error](err)
	if errno, ok := errors.AsType[syscall.Errno](err); ok && !coded {
		return errno
	}
	switch {
	case errors.Is(err, lazy.ErrInterrupted):
		return syscall.EINTR
	case errors.Is(err, os.ErrNotExist) && !coded:
		return syscall.ENOENT
	}
	slog.Error("PostgreSQL gets an I/O error from its data directory", "error", err)
	return syscall.EIO
}
