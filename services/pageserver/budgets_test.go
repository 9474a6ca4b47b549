package pageserver

import (
	"context"
	"testing"
	"testing/synctest"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/protocol"
)

func TestReadsQueueAtTheBudgetAndOneConnectionCannotTakeItAll(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		budget := newReadBudget(2 * protocol.MaxPages * readPageBytes)
		first, second, third := budget.share(), budget.share(), budget.share()
		admitted := func(share readShare, pages int) bool {
			ctx, cancel := context.WithTimeout(t.Context(), lsnWait)
			defer cancel()
			return share.admit(ctx, pages) == nil
		}
		if !admitted(first, protocol.MaxPages) || admitted(first, 1) {
			t.Fatal("a connection does not get exactly half")
		}
		if !admitted(second, protocol.MaxPages) || admitted(third, 1) {
			t.Fatal("two connections do not get exactly all")
		}
		if first.release(protocol.MaxPages); !admitted(third, protocol.MaxPages) {
			t.Fatal("room was not given back")
		}
	})
}

func TestBudgetsThatCannotWorkAreRefused(t *testing.T) {
	for _, config := range []Config{
		{MemoryBudget: 16 << 20, OwnsProcess: true, DiskBudget: 1 << 30},
		{MemoryBudget: 1 << 30, DiskBudget: 100},
	} {
		if _, err := config.divide(); schemas.CodeOf(err) != schemas.CodeInvalid {
			t.Errorf("%d bytes of memory and %d of disk gave %v", config.MemoryBudget, config.DiskBudget, err)
		}
	}
}
