package follow

import (
	"context"
	"errors"
	"strings"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/client"
	"github.com/pgvarve/varve/services/compute/internal/endpoint"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// openLog takes every append.
type openLog struct{ endpoint.Proposer }

func (openLog) Append(context.Context, schemas.LSN, []byte) error { return nil }

func TestAnotherHistoryIsRefusedAtTheStartOfASegment(t *testing.T) {
	const size = 1 << 20
	origin := schemas.LogOrigin{PGVersion: 15, SegmentSize: size, Start: 2*size - 64}
	j := &job{env: &Environment{}}
	j.log = logState{spec: schemas.ImportSpec{Follow: true, Origin: origin}, proposer: openLog{}, sent: origin.Start, whole: origin.Start}
	attempt := func(previous schemas.LSN) error {
		at := origin
		at.Start = j.log.sent
		return j.newWriter(t.Context(), j.log).write(t.Context(), wal.AppendRecord(nil, at, previous, wal.RmgrLogicalMessage, 0, make([]byte, 34)))
	}
	if must(t, attempt(size)); j.log.sent != 2*size {
		t.Fatalf("the log ends at %s", j.log.sent)
	}
	if err := attempt(origin.Start - 8); err == nil || !strings.Contains(err.Error(), "is not what Varve holds") || j.log.sent != 2*size {
		t.Fatalf("got %v, and a log that ends at %s", err, j.log.sent)
	}
	must(t, attempt(origin.Start))
}

func TestSlotIsDroppedOnEveryHost(t *testing.T) {
	e, tenant, first, second := newEnvironment(t), schemas.NewTenantID(), pgtest.Start(t), pgtest.Start(t)
	for _, server := range []*pgtest.Server{first, second} {
		execute(t, server.URL, "CREATE ROLE good LOGIN REPLICATION PASSWORD 'good'")
	}
	create := "SELECT pg_create_physical_replication_slot('" + schemas.SlotName(tenant) + "')"
	execute(t, second.URL, create)
	source := sourceAt(t, first.URL, "good")
	source.Hosts = append(source.Hosts, sourceAt(t, second.URL, "good").Hosts...)

	must(t, e.DropSlot(t.Context(), source, tenant))
	execute(t, second.URL, create) // It fails if the slot is still there.
	second.Stop(t)
	if e.DropSlot(t.Context(), source, tenant) == nil {
		t.Error("the slot counts as dropped on a host that is down")
	}
}

type noImports struct{ Controller }

func (noImports) ImportSpec(context.Context, schemas.TimelineRef) (none schemas.ImportSpec, err error) {
	return none, schemas.Errorf(schemas.CodeNotFound, "no import")
}

func TestStrictHeadDoesNotSettleForAFollowerThatHasEnded(t *testing.T) {
	e := &Environment{Controller: noImports{}}
	defer e.Close()
	if _, err := e.Head(t.Context(), client.HeadRequest{Follows: true, Strict: true}); errors.Is(err, ErrNotFollowing) || !schemas.Retryable(err) {
		t.Errorf("a strict request gets %v", err)
	}
	if _, err := e.Head(t.Context(), client.HeadRequest{Follows: true}); !errors.Is(err, ErrNotFollowing) {
		t.Errorf("another gets %v", err)
	}
}
