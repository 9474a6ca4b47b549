package endpoint

import (
	"context"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/internal/pace"
	"github.com/pgvarve/varve/services/compute/internal/postmaster"
)

// Pacing is the back-pressure from the pageservers. The zero value sets none.
type Pacing struct {
	Limits   pace.Limits
	Progress func(context.Context, schemas.TimelineRef) (pace.Progress, error)
}

// pacedAppend starts the back-pressure, and returns the way to the proposer through it.
func (in *instance) pacedAppend() func(context.Context, schemas.LSN, []byte) error {
	pacing := in.env.Pacing
	if pacing.Progress == nil {
		return in.proposer.Append
	}
	pacer := pace.New(pacing.Limits, in.proposer.Start())
	ask := func(ctx context.Context) (pace.Progress, error) { return pacing.Progress(ctx, in.spec.Timeline) }
	in.watchers.Go(func() { pacer.Run(in.life, postmaster.NewGate(in.home, in.origin.SegmentSize), ask, in.logger) })
	return func(ctx context.Context, at schemas.LSN, wal []byte) error {
		if err := pacer.Admit(ctx, at); err != nil {
			return err
		}
		return in.proposer.Append(ctx, at, wal)
	}
}
