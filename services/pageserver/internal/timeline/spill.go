package timeline

import (
	"context"
	"log/slog"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/layer"
	"github.com/pgvarve/varve/services/pageserver/internal/metrics"
)

// smallestSpill keeps a spent budget from making a run of every few puts.
const smallestSpill = 256 << 10

// grown follows a put that made the open layer larger. A layer can be frozen only
// between records, and one record can be of any size, so under pressure it spills.
func (t *Timeline) grown(open *layer.Buffer) error {
	size := open.Size()
	if size-t.account.noted < smallestSpill {
		return nil
	}
	t.account.setOpen(size)
	if !t.account.mustSpill() {
		return nil
	}
	if err := t.spill(t.account.applying, open); err != nil {
		return err
	}
	metrics.SpilledBytes.Add(t.life, size)
	t.account.setOpen(open.Size())
	return nil
}

// release gives back what a layer took, once it is flushed.
func (t *Timeline) release(flushed *layer.Buffer) {
	t.account.release(flushed.Size())
	if flushed.Spilled() {
		t.config.Shelf.Sweep()
	}
}

// spill waits out a full disk, because ingest cannot resume within a record.
func (t *Timeline) spill(ctx context.Context, open *layer.Buffer) error {
	create := func() (layer.SpillFile, error) { return t.config.Shelf.NewSpill() }
	defer t.account.stall(nil)
	for {
		err := open.Spill(create)
		if err == nil {
			return nil
		}
		err = schemas.Errorf(schemas.CodeUnavailable, "cannot spill timeline %s: check the pageserver's disk: %w", t.ID, err)
		if first := t.account.stall(err); first {
			slog.Warn("a spill failed, and will be tried again", "error", err)
		}
		select {
		case <-time.After(flushRetryPause):
		case <-ctx.Done():
			return err
		}
	}
}
