package fusefs

import (
	"context"
	"sync/atomic"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/pgvarve/varve/schemas"
)

// node is what folders, files and links share. The kernel checks the permissions.
type node struct {
	fs.Inode
	tree        *FS
	permissions atomic.Uint32
}

func (n *node) init(tree *FS, mode uint32) {
	n.tree = tree
	n.permissions.Store(mode & 0o777)
}

func (n *node) describe(out *fuse.Attr) {
	out.Mode = n.permissions.Load()
	out.Owner = n.tree.owner
	out.Nlink = 1
	out.Blksize = schemas.PageSize
	out.SetTimes(&n.tree.started, &n.tree.started, &n.tree.started)
}

// change applies a new mode. The owner is fixed, and times are not kept.
func (n *node) change(in *fuse.SetAttrIn) syscall.Errno {
	uid, setsUID := in.GetUID()
	gid, setsGID := in.GetGID()
	if setsUID && uid != n.tree.owner.Uid || setsGID && gid != n.tree.owner.Gid {
		return syscall.EPERM
	}
	if mode, ok := in.GetMode(); ok {
		n.permissions.Store(mode & 0o777)
	}
	return 0
}

func (n *node) Getattr(_ context.Context, _ fs.FileHandle, out *fuse.AttrOut) syscall.Errno {
	n.describe(&out.Attr)
	return 0
}

func (n *node) Setattr(ctx context.Context, h fs.FileHandle, in *fuse.SetAttrIn, out *fuse.AttrOut) syscall.Errno {
	if errno := n.change(in); errno != 0 {
		return errno
	}
	out.SetTimeout(cacheTime)
	return n.Operations().(fs.NodeGetattrer).Getattr(ctx, h, out)
}

// Fsync has nothing to do, as no local file outlives the endpoint. The kernel takes
// ENOSYS for success, and does not ask again.
func (n *node) Fsync(context.Context, fs.FileHandle, uint32) syscall.Errno { return syscall.ENOSYS }

// Flush declines as Fsync does: no write is held back.
func (n *node) Flush(context.Context, fs.FileHandle) syscall.Errno { return syscall.ENOSYS }

type linkNode struct {
	node
	target []byte
}

func (t *FS) newLink(target string) *linkNode {
	link := &linkNode{target: []byte(target)}
	link.init(t, 0o777)
	return link
}

func (l *linkNode) Readlink(context.Context) ([]byte, syscall.Errno) { return l.target, 0 }

func (l *linkNode) Getattr(_ context.Context, _ fs.FileHandle, out *fuse.AttrOut) syscall.Errno {
	l.describe(&out.Attr)
	out.Size = uint64(len(l.target))
	return 0
}
