package shelf

import (
	"context"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/layer"
)

// Scan implements layer.Source. The file stays pinned between reads, or a merge of more
// than the disk budget would fetch a whole layer for each block.
func (l *Layer) Scan() (read layer.Read, done func()) {
	s := &scan{layer: l}
	return s.read, s.done
}

type scan struct {
	layer *Layer
	pin   Pin
}

func (s *scan) read(ctx context.Context, use func(*layer.File) error) (err error) {
	for range readAttempts {
		if s.pin.resident == nil {
			if s.pin, err = s.layer.Pin(ctx); err != nil {
				return err
			}
		}
		if err = use(s.pin.File); err == nil {
			return nil
		}
		s.pin.Discard(err)
		s.done()
	}
	return schemas.Errorf(schemas.CodeUnavailable, "the pageserver's disk keeps failing: check it, or relocate the tenant: %w", err)
}

func (s *scan) done() {
	if s.pin.resident != nil {
		s.pin.Release()
		s.pin = Pin{}
	}
}
