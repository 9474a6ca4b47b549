package client

import (
	"context"
	"crypto/rand"
	"log/slog"
	"math/bits"
	"net/http"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/protocol"
	"github.com/pgvarve/varve/services/rest"
)

const (
	renewAfter = protocol.LeaseRenewal
	// leaseTTL is how long a holder that has died keeps history from being collected. It
	// leaves room for several renewals to fail.
	leaseTTL = 6 * renewAfter
	// followEvery is how far a lease trails an LSN that moves.
	followEvery    = 250 * time.Millisecond
	releaseTimeout = 250 * time.Millisecond
)

// Lease keeps an LSN readable for a while. A holder has one lease on a timeline, and
// gives it up with a TTL of zero.
type Lease struct {
	Holder string        `json:"holder"`
	LSN    schemas.LSN   `json:"lsn"`
	TTL    time.Duration `json:"ttl_ns"`
}

// LeaseGrant answers a Lease.
type LeaseGrant struct {
	Count schemas.PartitionCount `json:"partition_count"` // The partition's own.
}

// Hold keeps a timeline readable at what oldest returns, which must never fall, until
// ctx ends. It needs only the pageservers. It reports no failure: without the lease a
// read may be refused, but is never wrong.
func (r *Router) Hold(ctx context.Context, id schemas.TimelineID, oldest func() schemas.LSN) {
	keepLease(ctx, oldest, func(ctx context.Context, lease Lease) error { return r.lease(ctx, id, lease) })
}

func keepLease(ctx context.Context, oldest func() schemas.LSN, send func(context.Context, Lease) error) {
	lease := Lease{Holder: rand.Text(), TTL: leaseTTL}
	ticker := time.NewTicker(followEvery)
	defer ticker.Stop()
	var sent time.Time
	for failing := false; ctx.Err() == nil; {
		if lsn := oldest(); lsn != lease.LSN || time.Since(sent) >= renewAfter {
			lease.LSN, sent = lsn, time.Now()
			attempt, cancel := context.WithTimeout(ctx, renewAfter)
			err := send(attempt, lease)
			cancel()
			if err != nil && !failing && ctx.Err() == nil {
				slog.Warn("cannot renew a lease, and will keep trying", "lsn", lsn, "error", err)
			}
			failing = err != nil
		}
		select {
		case <-ticker.C:
		case <-ctx.Done():
		}
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), releaseTimeout)
	defer cancel()
	lease.TTL = 0
	_ = send(ctx, lease) // Otherwise it expires.
}

// lease tells every partition, wherever it is, and retries as ReadPages does. Each answers
// with its count, and so shows the children that the route lacks.
func (r *Router) lease(ctx context.Context, id schemas.TimelineID, lease Lease) error {
	var (
		group errgroup.Group // All at once: partitions that are away must not cost the others their leases.
		told  sync.Map
		tell  func(schemas.PartitionIndex)
	)
	tell = func(index schemas.PartitionIndex) {
		if _, again := told.LoadOrStore(index, true); again {
			return
		}
		group.Go(func() error {
			count, err := r.leaseOne(ctx, index, id, lease)
			for step := schemas.PartitionIndex(1) << bits.Len32(uint32(index)); step < schemas.PartitionIndex(count); step *= 2 {
				tell(index + step)
			}
			return err
		})
	}
	r.mu.Lock()
	serving := r.route.Serving()
	r.mu.Unlock()
	for _, p := range serving {
		tell(p.Index)
	}
	return group.Wait()
}

func (r *Router) leaseOne(ctx context.Context, index schemas.PartitionIndex, id schemas.TimelineID, lease Lease) (schemas.PartitionCount, error) {
	var grant LeaseGrant
	hash := schemas.PartitionHash(index)
	err := r.persist(ctx, hash, func(l target) (err error) {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(l.life, cancel)()
		grant, err = rest.Call[LeaseGrant](ctx, rest.NewClient(l.route.Node.API, r.token), http.MethodPut, timelinePath(l.ref, id)+"/lease", lease)
		if err == nil && grant.Count != 0 && hash.Partition(grant.Count) != l.ref.Index {
			return protocol.Refuse(protocol.ParentPartitionMisused, grant.Count, "partition %d has left partition %s", index, l.ref)
		}
		return err
	})
	return min(grant.Count, schemas.MaxPartitions), err
}
