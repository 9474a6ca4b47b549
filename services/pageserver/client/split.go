package client

import (
	"context"
	"net/http"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
)

// A partition splits by these steps, in order. Each takes the parent's Location on that
// pageserver, with Splitting set.
//
//	catalog     records the child's holds, which sets Splitting
//	Learn       on every replica, until each has caught up
//	SyncChild   on the attached one
//	StoreCount  on every replica
//	Refuse      on the attached one
//	catalog     registers the child at the parent's ballot + 1, on the parent's last commit
//	SetLocation of the child, and then of the parent with its count doubled, on every replica
//
// Until it is registered, a child has no txn and writes nothing to the store, and its parent
// keeps all pages. So no step can lose anything: a child that missed one, or whose pageserver
// has restarted, is loaded from its inherited commit as after a failover, only more slowly.
//
// All steps may be repeated. CodeStale means that the parent's ballot or revision has risen:
// read its Location again, and if the ballot is new, start again from Learn.

// Learn creates the child beside a replica unless it is there, and waits a moment for it
// to catch up. Call it again until it has: there is no notice that could be lost.
func (c *Client) Learn(ctx context.Context, parent schemas.Location) (schemas.ChildProgress, error) {
	return rest.Call[schemas.ChildProgress](ctx, c.api, http.MethodPost, childPath(parent, "learn"), schemas.ChildStep{Parent: parent})
}

// SyncChild has the attached parent flush and commit, and from then on feed its child each
// piece of WAL as it ingests it. It returns once the child has passed that sync point.
func (c *Client) SyncChild(ctx context.Context, parent schemas.Location) (schemas.ChildProgress, error) {
	return rest.Call[schemas.ChildProgress](ctx, c.api, http.MethodPost, childPath(parent, "sync"), schemas.ChildStep{Parent: parent})
}

// StoreCount returns once a replica has its child, with the new count, on its disk.
func (c *Client) StoreCount(ctx context.Context, parent schemas.Location) error {
	_, err := rest.Call[rest.None](ctx, c.api, http.MethodPost, childPath(parent, "count"), schemas.ChildStep{Parent: parent})
	return err
}

// Refuse sets the attached parent's partition_version to -1. The refusal ends with its next
// Location that has the count doubled or Splitting unset, and after atMost in any case: the
// parent then serves all its pages again, which is right whether or not the child is registered.
func (c *Client) Refuse(ctx context.Context, parent schemas.Location, atMost time.Duration) error {
	_, err := rest.Call[rest.None](ctx, c.api, http.MethodPost, childPath(parent, "refuse"), schemas.ChildStep{Parent: parent, Refusal: atMost})
	return err
}

func childPath(parent schemas.Location, step string) string {
	return partitionPath(parent.Partition) + "/child/" + step
}
