package pageserver

import (
	"context"
	"log/slog"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
)

// belong joins the cluster now, and whenever the controller has forgotten this node.
func (s *server) belong(ctx context.Context, register func(context.Context) (schemas.Assignment, error)) error {
	if err := s.join(ctx, register); err != nil || s.stayRegistered == nil {
		return err
	}
	return s.stayRegistered(ctx, func(ctx context.Context) error {
		s.partitions.Unassign()
		return s.join(ctx, register)
	})
}

// join announces the node, and takes up what it is assigned.
func (s *server) join(ctx context.Context, register func(context.Context) (schemas.Assignment, error)) error {
	var assignment schemas.Assignment
	err := rest.RetryAloud(ctx, "cannot register with the controller yet", func() (err error) {
		assignment, err = register(ctx)
		return err
	})
	if err == nil {
		s.partitions.Assign(ctx, assignment.Locations, assignment.Unrecovered...)
		slog.Info("the pageserver is ready", "partitions", len(assignment.Locations))
	}
	return err
}

// outliving returns a context that ends after ctx, once the last flush is over. Reads and
// heartbeats are answered meanwhile, so that the flush sets off no failover.
func (s *server) outliving(ctx context.Context) (context.Context, context.CancelFunc) {
	if s.flushOnStop == 0 {
		return context.WithCancel(ctx)
	}
	serving, stop := context.WithCancel(context.WithoutCancel(ctx))
	forget := context.AfterFunc(ctx, func() {
		defer stop()
		flushing, cancel := context.WithTimeout(serving, s.flushOnStop)
		defer cancel()
		if err := s.partitions.Flush(flushing); err != nil {
			slog.Warn("stopping before all is committed; the rest will be ingested again", "error", err)
		}
	})
	return serving, func() {
		forget()
		stop()
	}
}
