package partition

import (
	"errors"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"sync"
	"syscall"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/durable"
	"github.com/pgvarve/varve/services/pageserver/internal/remote"
)

const (
	statesDir    = "states" // Has a folder for each partition, with these two in it.
	bookmarkFile = "bookmark.json"
	documentsDir = "documents"
)

// bookmarker keeps a partition's remote.Bookmark on the disk.
//
// No commit's safety rests on it: a resumed txn writes new keys, and commits only once the
// catalog has confirmed all that the bookmark says. A bookmark that is out of date could
// leave orphans, though. So it is replaced or gone before a commit is sent, and before
// its txn is acknowledged.
type bookmarker struct {
	dir string
	log *slog.Logger

	mu   sync.Mutex
	mark *remote.Bookmark // Nil while there is nothing to resume.
}

func (b *bookmarker) path() string { return filepath.Join(b.dir, bookmarkFile) }

func readBookmark(dir string) (remote.Bookmark, error) {
	path := filepath.Join(dir, bookmarkFile)
	raw, err := os.ReadFile(path)
	if err != nil {
		return remote.Bookmark{}, err
	}
	drafts, _ := fs.Glob(os.DirFS(dir), durable.DraftPrefix+"*")
	for _, draft := range drafts {
		_ = os.Remove(filepath.Join(dir, draft)) // It goes with the folder at the latest.
	}
	return remote.DecodeBookmark(path, raw)
}

// set replaces the bookmark, or removes it if mark is nil.
func (b *bookmarker) set(mark *remote.Bookmark) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.mark = mark
	return b.save()
}

// put is set for a caller who must know that the bookmark is on the disk.
func (b *bookmarker) put(mark *remote.Bookmark) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.mark = mark
	if err := b.write(); err != nil {
		return schemas.Errorf(schemas.CodeUnavailable, "cannot write %s: check the pageserver's disk: %w", b.path(), err)
	}
	return nil
}

// amend changes the bookmark, if there is one.
func (b *bookmarker) amend(change func(*remote.Bookmark)) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.mark == nil {
		return nil
	}
	change(b.mark)
	return b.save()
}

// save fails only if an older bookmark may be left. A full disk must not stop commits,
// which are what frees it.
func (b *bookmarker) save() error {
	if b.mark != nil {
		err := b.write()
		if err == nil {
			return nil
		}
		b.log.Warn("cannot keep the partition's place on the disk, so a restart will need the controller", "error", err)
	}
	err := os.Remove(b.path())
	if err == nil {
		err = durable.SyncDir(b.dir)
	}
	if err == nil || errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) {
		return nil
	}
	return schemas.Errorf(schemas.CodeUnavailable, "cannot change %s: check the pageserver's disk: %w", b.path(), err)
}

func (b *bookmarker) write() error {
	raw, err := b.mark.Encode()
	if err != nil {
		return err
	}
	if err := durable.MkdirAll(b.dir, 0o700); err != nil {
		return err
	}
	return durable.WriteFile(b.path(), raw, 0o600)
}

// bookmark describes the attachment. Only the partition's running tenure may call it.
func (a *Attachment) bookmark() remote.Bookmark {
	a.mu.RLock()
	defer a.mu.RUnlock()
	mark := remote.Bookmark{
		Node: a.env.Node, Location: a.location, Session: a.session, Consistent: a.consistent, InDoubt: a.inDoubt,
		Grant: schemas.TxnGrant{Txn: a.txn.ID(), TenantName: a.tenantName, Tenant: a.tenant, Safekeepers: map[schemas.TimelineID]schemas.SafekeeperRoute{}},
	}
	maps.Copy(mark.Grant.Safekeepers, a.routes)
	latest := a.partition.latest.Load()
	mark.Location.Revision, mark.Location.Settings, mark.Location.Count = latest.Revision, latest.Settings, a.Share().Count
	if a.committed.Ref.Txn != 0 {
		mark.Grant.Base = &a.committed.Ref
	}
	return mark
}

// mark brings the bookmark up to date. It reads the routes under the bookmarker's lock,
// so that it cannot undo a change of them.
func (a *Attachment) mark() error {
	b := &a.partition.bookmarks
	b.mu.Lock()
	defer b.mu.Unlock()
	b.mark = new(a.bookmark())
	return b.save()
}
