package cli

import (
	"bufio"
	"context"
	"errors"
	"io"
	"time"

	"github.com/pgvarve/varve/ops/internal/pack"
	"github.com/pgvarve/varve/schemas"
	controller "github.com/pgvarve/varve/services/controller/client"
	"github.com/pgvarve/varve/services/rest"
)

const (
	uploadBuffer  = 256 << 10
	cancelTimeout = 5 * time.Second
)

// startUpload sends a data directory, if there is one, to an import. The function that it
// returns waits for that. If the upload fails, the import is cancelled.
func startUpload(ctx context.Context, api *controller.Client, id schemas.OperationID, dir *pack.Dir) (wait func() error) {
	if dir == nil {
		return func() error { return nil }
	}
	outcome := make(chan error, 1)
	go func() {
		err := uploadPart(ctx, api, id, "files", dir.WriteFiles)
		if err == nil && dir.IsBackup() {
			err = uploadPart(ctx, api, id, "wal", dir.WriteWAL)
		}
		if err != nil {
			ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), cancelTimeout)
			defer cancel()
			_ = api.Cancel(ctx, id) // Otherwise it gives up waiting by itself.
		}
		outcome <- err
	}()
	return func() error { return <-outcome }
}

// uploadPart sends a part again until the import has taken it, or has ended.
func uploadPart(ctx context.Context, api *controller.Client, id schemas.OperationID, part string, write func(io.Writer) error) error {
	answered := time.Now()
	return rest.Retry(ctx, func() error {
		op, err := api.Operation(ctx, id, 0)
		switch {
		case err == nil && op.Status.Ended():
			return final(outcome(op, schemas.StatusCompleted))
		case err != nil && time.Since(answered) > outageLimit:
			return final(err)
		case err != nil:
			return err
		}
		defer func() { answered = time.Now() }()
		return sendOnce(ctx, api, id, part, write)
	})
}

// final keeps an error from being retried.
func final(err error) error {
	if schemas.Retryable(err) {
		return schemas.Errorf(schemas.CodeConflict, "%w", err)
	}
	return err
}

func sendOnce(ctx context.Context, api *controller.Client, id schemas.OperationID, part string, write func(io.Writer) error) error {
	content, sink := io.Pipe()
	written := make(chan error, 1)
	go func() {
		out := bufio.NewWriterSize(sink, uploadBuffer)
		err := write(out)
		if err == nil {
			err = out.Flush()
		}
		sink.CloseWithError(err)
		written <- err
	}()
	err := api.Upload(ctx, id, part, content)
	content.CloseWithError(io.ErrClosedPipe)
	if local := <-written; local != nil && !errors.Is(local, io.ErrClosedPipe) {
		return final(local)
	}
	return err
}
