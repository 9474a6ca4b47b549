package partition

import (
	"context"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/remote"
)

// MarkConsistent gives up a timeline's history before lsn, as garbage collection would,
// and commits that. So no read, branch or export can come to a backup's torn pages.
func (a *Attachment) MarkConsistent(ctx context.Context, id schemas.TimelineID, lsn schemas.LSN) error {
	t, err := a.Timeline(id)
	if err != nil {
		return err
	}
	if err := t.Wait(ctx, lsn, branchWait); err != nil {
		return err
	}
	if t.Cutoff() < lsn {
		cutoff := remote.Cutoff{LSN: lsn}
		if cutoff.Time, err = a.env.Format.TimeAt(ctx, t, lsn); err != nil {
			return err
		}
		if err := t.Flush(ctx, lsn); err != nil {
			return err
		}
		if t.Advance(cutoff); t.Cutoff() < lsn {
			return schemas.Errorf(schemas.CodeUnavailable, "a lease holds timeline %s before %s: wait until it runs out", id, lsn)
		}
	}
	_, err = a.commitFiles(ctx)
	return err
}
