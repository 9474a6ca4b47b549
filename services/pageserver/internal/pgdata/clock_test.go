package pgdata

import (
	"context"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// clockStore keeps the versions of one key, takes clockKey for foreign if that is another,
// and refuses reads below a cutoff.
type clockStore struct {
	kv.Reader
	key      schemas.Key
	versions []kv.Version
	cutoff   schemas.LSN
}

func (s *clockStore) Put(key schemas.Key, v kv.Version) error {
	if v.Data = slices.Clone(v.Data); key == s.key {
		s.versions = append(s.versions, v)
	}
	return nil
}

func (s *clockStore) Get(_ context.Context, dst []byte, key schemas.Key, lsn schemas.LSN) ([]byte, error) {
	if key == clockKey && s.key != clockKey {
		return nil, kv.ErrForeign
	}
	if lsn < s.cutoff {
		return nil, damaged("read at %s, below the cutoff", lsn)
	}
	for _, v := range slices.Backward(s.versions) {
		if key == s.key && v.LSN <= lsn {
			return append(dst, v.Data...), nil
		}
	}
	return nil, kv.ErrNotFound
}

func TestTimeStopsBeforeTheFirstLaterCommitThoughStampsAreOutOfOrder(t *testing.T) {
	const start, records = schemas.LSN(0x100_0000), 300
	random, store := rand.New(rand.NewPCG(1, 2)), &clockStore{key: clockKey}
	out := output{ctx: t.Context(), store: store, lsn: start}
	clock := out.loadClock(true)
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

func TestPartitionWithOnlyTicksNeverGivesUpHistoryTooEarly(t *testing.T) {
	const start, commits, perSecond = schemas.LSN(0x100_0000), 200, 10
	exact, rough := &clockStore{key: clockKey}, &clockStore{key: tickKey}
	stampOf := func(i int64) int64 { return microsPerTick + i*microsPerTick/perSecond + i%3*microsPerTick/4 }
	head := start + commits*recordAlignment
	for _, store := range []*clockStore{exact, rough} {
		out := output{ctx: t.Context(), store: store, lsn: start}
		clock := out.loadClock(store == exact)
		for i := range int64(commits) {
			out.lsn += recordAlignment
			clock.advance(&out, &wal.Record{Rmgr: wal.RmgrTransaction, Info: xactCommit, Main: le.AppendUint64(nil, uint64(stampOf(i)))}, out.lsn-recordAlignment)
		}
	}
	if len(rough.versions) > commits/perSecond+1 {
		t.Errorf("%d seconds took %d ticks", commits/perSecond, len(rough.versions))
	}
	for i := range int64(commits + 3*perSecond) {
		at := reading{stamp: stampOf(i)}.time()
		latest, _ := LSNAt(t.Context(), exact, start, head, at)
		earliest, _ := LSNAt(t.Context(), exact, start, head, at.Add(-time.Second))
		if got, err := LSNAt(t.Context(), rough, start, head, at); err != nil || got < earliest || got > latest {
			t.Fatalf("at %s: got %s (%v), want from %s to %s", at, got, err, earliest, latest)
		}
	}
	rough.versions = nil // As an older release left it.
	if got, err := LSNAt(t.Context(), rough, start, head, time.Now()); got != start || err != nil {
		t.Errorf("with no ticks: got %s (%v), want %s", got, err, start)
	}
}
