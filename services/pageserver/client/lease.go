package client

import (
	"context"
	"crypto/rand"
	"log/slog"
	"net/http"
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

// lease tells every partition, wherever it is, and retries as ReadPages does.
func (r *Router) lease(ctx context.Context, id schemas.TimelineID, lease Lease) error {
	r.mu.Lock()
	count := len(r.links)
	r.mu.Unlock()
	var group errgroup.Group // All at once: partitions that are away must not cost the others their leases.
	for index := range count {
		group.Go(func() error {
			return r.persist(ctx, schemas.PartitionHash(index), func(l *link) error {
				ctx, cancel := context.WithCancel(ctx)
				defer cancel()
				defer context.AfterFunc(l.life, cancel)()
				path := timelinePath(schemas.PartitionRef{Tenant: r.tenant, Index: l.route.Index}, id) + "/lease"
				_, err := rest.Call[rest.None](ctx, rest.NewClient(l.route.Node.API, r.token), http.MethodPut, path, lease)
				return err
			})
		})
	}
	return group.Wait()
}
