package fusefs

import (
	"context"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/pgvarve/varve/services/compute/internal/datadir/lazy"
)

// dirNode is a folder. go-fuse keeps its entries, looks them up, lists them and
// updates them after each call below. The kernel locks the folders that a call
// changes, and has checked which names exist and of what kind they are.
type dirNode struct{ node }

var _ interface {
	fs.NodeCreater
	fs.NodeMkdirer
	fs.NodeSymlinker
	fs.NodeUnlinker
	fs.NodeRmdirer
	fs.NodeRenamer
	fs.NodeSetattrer
	fs.NodeFsyncer
} = (*dirNode)(nil)

func (t *FS) newDir(mode uint32) *dirNode {
	dir := &dirNode{}
	dir.init(t, mode)
	return dir
}

func (d *dirNode) Create(_ context.Context, _ string, _, mode uint32, out *fuse.EntryOut) (*fs.Inode, fs.FileHandle, uint32, syscall.Errno) {
	file := d.tree.newFile(d.tree.store.NewFile(lazy.Segment{}), mode)
	h, flags, errno := file.open()
	if errno != 0 {
		return nil, nil, 0, errno
	}
	file.describe(&out.Attr)
	return d.tree.inode(file, syscall.S_IFREG), h, flags, 0
}

func (d *dirNode) Mkdir(_ context.Context, _ string, mode uint32, out *fuse.EntryOut) (*fs.Inode, syscall.Errno) {
	dir := d.tree.newDir(mode)
	dir.describe(&out.Attr)
	return d.tree.inode(dir, syscall.S_IFDIR), 0
}

func (d *dirNode) Symlink(_ context.Context, target, _ string, out *fuse.EntryOut) (*fs.Inode, syscall.Errno) {
	link := d.tree.newLink(target)
	link.describe(&out.Attr)
	out.Size = uint64(len(target))
	return d.tree.inode(link, syscall.S_IFLNK), 0
}

func (d *dirNode) Unlink(_ context.Context, name string) syscall.Errno {
	return discard(d.GetChild(name))
}

func (d *dirNode) Rmdir(_ context.Context, name string) syscall.Errno {
	return discard(d.GetChild(name))
}

func (d *dirNode) Rename(_ context.Context, _ string, parent fs.InodeEmbedder, name string, flags uint32) syscall.Errno {
	if flags&^unix.RENAME_NOREPLACE != 0 {
		return syscall.EINVAL
	}
	if replaced := parent.EmbeddedInode().GetChild(name); replaced != nil {
		return discard(replaced)
	}
	return 0
}

// discard lets go of a node that is about to lose its name.
func discard(child *fs.Inode) syscall.Errno {
	if child == nil {
		return syscall.ENOENT
	}
	if len(child.Children()) > 0 {
		return syscall.ENOTEMPTY
	}
	if file, ok := child.Operations().(*fileNode); ok {
		file.file.Remove()
	}
	child.ForgetPersistent()
	return 0
}
