package safekeeper

import (
	"context"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/safekeeper/internal/walstore"
)

var errCut = schemas.Errorf(schemas.CodeUnavailable, "an election cut the donor's log while it was being copied: pull again")

// cursor reads a log beside its acceptor. While it is open the timeline is not
// evicted, and nothing from its position on is pruned.
type cursor struct {
	t      *timeline
	reader *walstore.Reader

	// These change under viewMu.
	at    schemas.LSN
	flush schemas.LSN // How far it will read, if that is past the commit LSN.
	cut   bool        // The log has been truncated below flush.
}

// pin opens a cursor at from or, if that is pruned, at the oldest LSN. The bytes may
// still have to be restored.
func (t *timeline) pin(from schemas.LSN) *cursor {
	t.viewMu.Lock()
	defer t.viewMu.Unlock()
	c := &cursor{t: t, reader: walstore.NewReader(t.dir, t.origin), at: max(from, t.view.Oldest)}
	if t.cursors == nil {
		t.cursors = map[*cursor]struct{}{}
	}
	t.cursors[c], t.view.used = struct{}{}, time.Now()
	return c
}

// reach lets the cursor read uncommitted WAL, up to flush. The caller holds mu.
func (c *cursor) reach(flush schemas.LSN) {
	c.t.viewMu.Lock()
	defer c.t.viewMu.Unlock()
	c.flush = flush
}

// cutCursors comes before a truncation.
func (t *timeline) cutCursors(to schemas.LSN) {
	t.viewMu.Lock()
	defer t.viewMu.Unlock()
	for c := range t.cursors {
		c.cut = c.cut || to < c.flush
	}
}

// read fills dst and moves on. It takes no lock meanwhile, and asks afterwards whether
// the files were still the ones that it meant.
func (c *cursor) read(dst []byte) error {
	err := c.reader.ReadAt(dst, c.at)
	c.t.viewMu.Lock()
	defer c.t.viewMu.Unlock()
	switch {
	case c.t.alive.Err() != nil:
		return context.Cause(c.t.alive)
	case c.cut:
		return errCut
	}
	c.at += schemas.LSN(len(dst))
	return err
}

func (c *cursor) close() {
	c.reader.Close()
	c.t.viewMu.Lock()
	defer c.t.viewMu.Unlock()
	delete(c.t.cursors, c)
	c.t.view.used = time.Now()
}
