package client

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pgvarve/varve/schemas"
)

func TestLeaseOutlastsFailuresMovesForwardAndIsGivenUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		type grant struct {
			lsn   schemas.LSN
			until time.Time
		}
		var (
			oldest  atomic.Uint64
			granted atomic.Pointer[grant]
			calls   int
		)
		oldest.Store(8)
		ctx, stop := context.WithCancel(t.Context())
		go keepLease(ctx, func() schemas.LSN { return schemas.LSN(oldest.Load()) }, func(ctx context.Context, l Lease) error {
			if calls++; calls == 2 || calls == 3 { // The pageserver hangs.
				<-ctx.Done()
				return ctx.Err()
			}
			granted.Store(&grant{l.LSN, time.Now().Add(l.TTL)})
			return ctx.Err()
		})
		expectAfter := func(d time.Duration, lsn schemas.LSN, held bool) {
			t.Helper()
			time.Sleep(d)
			synctest.Wait()
			if got := granted.Load(); got.lsn != lsn || got.until.After(time.Now()) != held {
				t.Errorf("at %s the lease is %+v, want it at %s and held: %t", time.Now(), got, lsn, held)
			}
		}
		for range 3 * leaseTTL / time.Second {
			expectAfter(time.Second, 8, true)
		}
		oldest.Store(16)
		expectAfter(followEvery, 16, true)
		stop()
		expectAfter(0, 16, false)
	})
}

func TestPartitionsThatHangCostNoOtherItsLease(t *testing.T) {
	const count = 2 * piecesInFlight
	ctx, cancel := context.WithTimeout(t.Context(), renewAfter)
	defer cancel()
	var asked atomic.Int32
	hung := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {
		if asked.Add(1) == count {
			cancel()
		}
		<-ctx.Done()
	}))
	defer hung.Close()
	var route schemas.TenantRoute
	for index := range schemas.PartitionIndex(count) {
		route.Partitions = append(route.Partitions, schemas.PartitionRoute{Index: index, Node: schemas.Node{API: hung.URL}})
	}
	r := NewRouter(route, "token", nil)
	defer r.Close()
	if err := r.lease(ctx, schemas.TimelineID{}, Lease{}); !errors.Is(ctx.Err(), context.Canceled) {
		t.Errorf("%d of %d partitions were asked in time: %v", asked.Load(), count, err)
	}
}
