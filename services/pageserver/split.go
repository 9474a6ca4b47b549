package pageserver

import (
	"context"
	"net/http"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
)

// childRoutes adds the steps of a split.
func (s *server) childRoutes(api *rest.Server) {
	const route = "POST " + partitionRoute + "/child/"
	rest.Handle(api, route+"learn", childStep(func(ctx context.Context, step schemas.ChildStep) (schemas.ChildProgress, error) {
		return s.partitions.Learn(ctx, step.Parent)
	}))
	rest.Handle(api, route+"sync", childStep(func(ctx context.Context, step schemas.ChildStep) (schemas.ChildProgress, error) {
		return s.partitions.SyncChild(ctx, step.Parent)
	}))
	rest.Handle(api, route+"count", childStep(func(ctx context.Context, step schemas.ChildStep) (rest.None, error) {
		return rest.None{}, s.partitions.StoreCount(ctx, step.Parent)
	}))
	rest.Handle(api, route+"refuse", childStep(func(ctx context.Context, step schemas.ChildStep) (rest.None, error) {
		return rest.None{}, s.partitions.Refuse(ctx, step.Parent, step.Refusal)
	}))
}

func childStep[Out any](take func(context.Context, schemas.ChildStep) (Out, error)) func(*http.Request, schemas.ChildStep) (Out, error) {
	return func(r *http.Request, step schemas.ChildStep) (none Out, err error) {
		if err := checkPath(r, step.Parent); err != nil {
			return none, err
		}
		return take(r.Context(), step)
	}
}

// checkPath refuses a request whose path names another partition than its location does.
func checkPath(r *http.Request, location schemas.Location) error {
	ref, err := rest.PartitionOf(r)
	if err == nil && ref != location.Partition {
		return schemas.Errorf(schemas.CodeInvalid, "the path names partition %s, and the body %s: make them agree", ref, location.Partition)
	}
	return err
}
