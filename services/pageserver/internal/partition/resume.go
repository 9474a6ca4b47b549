package partition

import (
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/remote"
)

// resume takes up, in the background, each partition that has a sound bookmark.
func (s *Set) resume() {
	s.mu.Lock()
	defer s.mu.Unlock()
	root := filepath.Join(s.env.Dir, statesDir)
	entries, _ := os.ReadDir(root) // What cannot be resumed is loaded once the controller asks.
	for _, entry := range entries {
		mark, err := readBookmark(filepath.Join(root, entry.Name()))
		if err == nil {
			err = s.checkBookmark(&mark, entry.Name())
		}
		if err == nil {
			s.partition(mark.Location.Partition).resume(&mark)
		} else if !errors.Is(err, fs.ErrNotExist) {
			slog.Warn("cannot resume a partition, which waits for the controller", "folder", entry.Name(), "error", err)
		}
	}
}

func (s *Set) checkBookmark(mark *remote.Bookmark, folder string) error {
	if mark.Node != s.env.Node || folderOf(mark.Location.Partition) != folder {
		return schemas.Errorf(schemas.CodeInvalid, "its bookmark is that of pageserver %d and partition %s", mark.Node, mark.Location.Partition)
	}
	return checkLocation(mark.Location)
}

// resume starts a partition's first tenure. Cutoffs stand still until the controller has
// been heard: the settings may have changed, or a move may be under way.
func (p *partition) resume(mark *remote.Bookmark) {
	p.latest.Store(new(mark.Location))
	p.revision, p.unheard = mark.Location.Revision, true
	p.tenure = p.newTenure(placeOf(mark.Location), newOutcome())
	if mark.Location.Mode == schemas.Attached {
		p.tenure.bookmark = mark
	}
	go p.run(p.tenure, nil)
}

// reopen returns the attachment that a bookmark describes, without asking the controller.
//
// If a commit was in doubt, it starts from that. All of it had been uploaded, and no other
// can follow the last one in this session; whereas the last one's layers and WAL may be gone.
func (p *partition) reopen(t *tenure, mark *remote.Bookmark) (*Attachment, error) {
	a := p.newAttachment(t, mark.Session, mark.Grant)
	a.txn = remote.ResumeTxn(p.store, t.location.Partition, mark.Grant.Txn)
	a.resumed, a.unconfirmed, a.inDoubt, a.consistent = true, true, mark.InDoubt, mark.Consistent
	base := mark.Grant.Base
	if a.inDoubt != nil {
		base = &a.inDoubt.Manifest
	}
	return a, a.readBase(t, base)
}

// dropUnheard detaches the partitions that were resumed, and that the controller has not
// named since. The caller holds mu.
func (s *Set) dropUnheard(spared []schemas.TenantID) {
	for _, p := range s.partitions {
		if p.unheard && s.life.Err() == nil {
			location := *p.latest.Load()
			location.Mode = schemas.Detached
			if _, err := p.begin(location, slices.Contains(spared, p.ref.Tenant)); err != nil {
				p.log.Warn("cannot drop a partition that has left", "error", err)
			}
		}
	}
}
