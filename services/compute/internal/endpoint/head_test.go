package endpoint

import (
	"sync"
	"testing"
	"time"

	"github.com/pgvarve/varve/schemas"
)

func TestHeadNeverDeposesOurOwnEndpoint(t *testing.T) {
	r := newRig(t)
	done := make(chan struct{})
	var askers sync.WaitGroup
	defer askers.Wait()
	defer close(done)
	askers.Go(func() {
		for {
			if head, err := r.Head(r.ctx, schemas.SafekeeperRoute{}, 0); err != nil || head < template.origin.Start {
				t.Errorf("the head is %s: %v", head, err)
				return
			}
			select {
			case <-done:
				return
			case <-time.After(time.Millisecond):
			}
		}
	})
	for range 2 {
		r.connect(r.start()).run("create table t ()")
		r.must(r.Stop(r.ctx))
	}
	r.quorum.set(func() {
		for _, term := range r.quorum.terms {
			if schemas.CodeOf(term.err) == schemas.CodeStale {
				t.Error("one of our proposers deposed another")
			}
		}
	})
}

func TestHeadWaitsForWALThatPostgreSQLHasWritten(t *testing.T) {
	r := newRig(t)
	status := r.start()
	outcome := r.waitingCommit(status)
	want := r.connect(status).lsn("pg_current_wal_flush_lsn()")

	if head, err := r.Head(r.ctx, schemas.SafekeeperRoute{}, want+1<<40); err != nil || head >= want {
		t.Fatalf("with no quorum the head is %s (%v), though %s is not committed", head, err, want)
	}
	time.AfterFunc(20*time.Millisecond, func() { r.quorum.set(func() { r.quorum.away = false }) })
	if head, err := r.Head(r.ctx, schemas.SafekeeperRoute{}, want); err != nil || head < want {
		t.Fatalf("the head is %s (%v), not %s", head, err, want)
	}
	r.must(<-outcome)
}
