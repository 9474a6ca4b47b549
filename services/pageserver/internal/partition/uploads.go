package partition

import (
	"context"
	"errors"
	"io"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/objectstore"
	"github.com/pgvarve/varve/services/pageserver/internal/metrics"
	"github.com/pgvarve/varve/services/pageserver/internal/remote"
	"github.com/pgvarve/varve/services/pageserver/internal/shelf"
)

const uploadsInFlight = 4

// uplink is a partition's way to the store. It knows when a PUT may still land.
type uplink struct {
	objectstore.Store
	life   context.Context // The process's.
	settle time.Duration
	// doubted is when a PUT last failed, or else when the process before this one had ended.
	doubted atomic.Pointer[time.Time]
}

// Put lets a request that is under way go on for a moment after ctx ends. One that is
// answered has certainly ceased, and one that is cut off has not.
func (u *uplink) Put(ctx context.Context, key string, body io.ReadSeeker) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	request, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	defer context.AfterFunc(u.life, cancel)()
	defer context.AfterFunc(ctx, func() {
		sleep(request, u.settle/3)
		cancel()
	})()
	err := u.Store.Put(request, key, body)
	if err != nil {
		u.doubted.Store(new(time.Now()))
	}
	return err
}

// awaitQuiet returns once the PUTs whose fate is unknown have had time to land.
func (u *uplink) awaitQuiet(ctx context.Context) {
	sleep(ctx, time.Until(u.doubted.Load().Add(u.settle)))
}

// upload sends those of the changes' layers that have no object yet.
func (a *Attachment) upload(ctx context.Context, changed []change) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(uploadsInFlight)
	for _, c := range changed {
		for _, file := range c.Files {
			if file.Object() == "" && ctx.Err() == nil {
				group.Go(func() error { return uploadLayer(ctx, a.txn, c.identity.ID, file) })
			}
		}
	}
	cancelled := ctx.Err()
	if err := group.Wait(); err != nil {
		return err
	}
	return cancelled
}

func uploadLayer(ctx context.Context, txn *remote.Txn, id schemas.TimelineID, file *shelf.Layer) error {
	content, err := file.Content(ctx)
	if errors.Is(err, shelf.ErrLost) {
		return schemas.Errorf(schemas.CodeBroken, "%w", err) // No retry can help.
	} else if err != nil {
		return err
	}
	key, err := txn.PutLayer(ctx, id, file.Info().Name, content)
	if err == nil {
		file.SetObject(key)
		metrics.UploadedBytes.Add(ctx, file.Info().Size)
	}
	return err
}

// uploadAhead sends every layer under the open txn, with no commit in sight. That lets
// them be evicted, and so ingest go on.
func (a *Attachment) uploadAhead(ctx context.Context) error {
	var changed []change
	for _, l := range a.lines() {
		changed = append(changed, change{l.Identity, l.Stored()})
	}
	return a.upload(ctx, changed)
}
