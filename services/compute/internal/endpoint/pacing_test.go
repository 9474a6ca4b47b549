package endpoint

import (
	"context"
	"os"
	"regexp"
	"strconv"
	"sync/atomic"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/internal/pace"
)

func TestLongTransactionWaitsForThePageserversWhileReadsGoOn(t *testing.T) {
	const budget, segment = 16 << 20, 16 << 20
	r := newRig(t)
	start := template.origin.Start
	var working atomic.Bool
	r.env.Pacing = Pacing{
		Limits: pace.Limits{Lag: 1 << 30, Unstored: budget},
		Progress: func(context.Context, schemas.TimelineRef) (pace.Progress, error) {
			if !working.Load() {
				return pace.Progress{}, schemas.Errorf(schemas.CodeUnavailable, "the pageserver is down")
			}
			end := read(r.quorum, func() schemas.LSN { return r.quorum.terms[0].end })
			return pace.Progress{Ingested: end, Stored: end}, nil
		},
	}
	status := r.start()
	writer, reader := r.connect(status), r.connect(status)
	writer.run("create table long (n int)", "insert into long values (0)") // Within the budget, commits go on.
	reader.text("(select count(*) from long)")
	done := make(chan error, 1)
	go func() {
		_, err := writer.Exec(r.ctx, "do $$ begin for i in 1..4 loop insert into long values (i); perform pg_switch_wal(); end loop; end $$")
		done <- err
	}()

	breaking := regexp.MustCompile(`LEASE +BREAKING +\w+ +` + strconv.Itoa(os.Getpid()) + ` `)
	r.until("PostgreSQL at the gate", func() bool {
		locks, err := os.ReadFile("/proc/locks")
		r.must(err)
		return breaking.Match(locks)
	})
	if written := reader.lsn("pg_current_wal_lsn()"); written > start+budget+segment || len(done) > 0 {
		t.Fatalf("the transaction wrote from %s to %s", start, written)
	}
	if rows := reader.text("(select count(*) from long)"); rows != "1" {
		t.Fatalf("a reader sees %s rows", rows)
	}
	working.Store(true)
	r.must(<-done)
	if rows := reader.text("(select count(*) from long)"); rows != "5" {
		t.Fatalf("%s rows were committed", rows)
	}
}
