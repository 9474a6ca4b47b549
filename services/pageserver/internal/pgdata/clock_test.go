package pgdata

import (
	"context"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// clockStore keeps the versions of clockKey, and refuses reads below a cutoff.
type clockStore struct {
	kv.Reader
	versions []kv.Version
	cutoff   schemas.LSN
}

func (s *clockStore) Put(_ schemas.Key, v kv.Version) error {
	v.Data = slices.Clone(v.Data)
	s.versions = append(s.versions, v)
	return nil
}

func (s *clockStore) Get(_ context.Context, dst []byte, _ schemas.Key, lsn schemas.LSN) ([]byte, error) {
	if lsn < s.cutoff {
		return nil, damaged("read at %s, below the cutoff", lsn)
	}
	for _, v := range slices.Backward(s.versions) {
		if v.LSN <= lsn {
			return append(dst, v.Data...), nil
		}
	}
	return nil, kv.ErrNotFound
}

func TestTimeStopsBeforeTheFirstLaterCommitThoughStampsAreOutOfOrder(t *testing.T) {
	const start, records = schemas.LSN(0x100_0000), 300
	random, store := rand.New(rand.NewPCG(1, 2)), &clockStore{}
	out := output{ctx: t.Context(), store: store, lsn: start}
	var clock reading
	var commits []reading
	for i := range int64(records) {
		stamp, before := 100+i+random.Int64N(20), out.lsn
		op := []uint8{xactCommit, xactCommitPrepared | xactHasParts, xactAbort, xactPrepare}[random.IntN(4)]
		if op != xactAbort && op != xactPrepare {
			commits = append(commits, reading{stamp, before})
		}
		out.lsn += schemas.LSN(recordAlignment * (1 + random.IntN(50)))
		clock.advance(&out, &wal.Record{Rmgr: wal.RmgrTransaction, Info: op, Main: le.AppendUint64(nil, uint64(stamp))}, before)
		if i%7 == 0 { // As after a restart.
			clock = out.loadClock(true)
		}
	}
	for _, store.cutoff = range []schemas.LSN{start, commits[len(commits)/2].before} {
		for stamp := range int64(records + 150) {
			want := out.lsn
			if i := slices.IndexFunc(commits, func(c reading) bool { return c.stamp > stamp }); i >= 0 {
				want = max(store.cutoff, commits[i].before)
			}
			if got, err := LSNAt(t.Context(), store, store.cutoff, out.lsn, reading{stamp: stamp}.time()); got != want || err != nil {
				t.Fatalf("stamp %d, from %s: got %s (%v), want %s", stamp, store.cutoff, got, err, want)
			}
		}
	}
}
