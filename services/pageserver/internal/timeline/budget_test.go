package timeline

import (
	"bytes"
	"context"
	"math/rand/v2"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/fake"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/pageserver/internal/remote"
	"github.com/pgvarve/varve/services/pageserver/internal/shelf"
)

const tightMemory = 1 << 20

// budgeted is a timeline whose values are their versions, joined.
type budgeted struct {
	*Timeline
	test    *testing.T
	library *shelf.Library
	full    atomic.Bool
}

func newBudgeted(t *testing.T) *budgeted {
	b := &budgeted{test: t}
	b.library = shelf.NewLibrary(fake.NewStore(t), 1<<20).On(shelf.Disk{Write: func(f *os.File, data []byte) (int, error) {
		if b.full.Load() {
			return 0, syscall.ENOSPC
		}
		return f.Write(data)
	}})
	join := func(dst []byte, _ schemas.Key, versions []kv.Version) ([]byte, error) {
		for _, v := range versions {
			dst = append(dst, v.Data...)
		}
		return dst, nil
	}
	config := Config{Shelf: b.library.Shelf(t.TempDir()), Budget: NewBudget(tightMemory), Rebuild: join, CheckpointDistance: tightMemory, OnFlush: func() {}}
	config.Scope = NewScope(kv.Share{Count: 1}, nil)
	b.Timeline = Open(config, remote.Identity{}, nil, nil, 0)
	t.Cleanup(func() {
		b.Close()
		config.Shelf.Close()
	})
	return b
}

func (b *budgeted) must(err error) {
	b.test.Helper()
	if err != nil {
		b.test.Fatal(err)
	}
}

func blockKey(block int) schemas.Key {
	return schemas.NewKey(schemas.KindPage, schemas.RelTag{Relation: 1}, schemas.BlockNumber(block))
}

func (b *budgeted) putSmall(ctx context.Context) error {
	lsn := b.LastRecord() + 1
	return b.Apply(ctx, func() (schemas.LSN, error) {
		return lsn, b.Writer().Put(blockKey(0), kv.Version{LSN: lsn, Data: []byte("x")})
	})
}

// putHuge puts one record of eight times the budget, and returns the values and the peak.
func (b *budgeted) putHuge() (values [][]byte, peak int64, err error) {
	random, noise := rand.New(rand.NewPCG(1, 1)), rand.NewChaCha8([32]byte{})
	values = make([][]byte, 300)
	err = b.Apply(b.test.Context(), func() (schemas.LSN, error) {
		for i := range 8 * tightMemory / 4096 {
			block, v := i, kv.Version{LSN: 1, Data: make([]byte, 4096)}
			if _, _ = noise.Read(v.Data); i >= len(values) {
				block, v.Kind = random.IntN(len(values)), kv.Delta // So spills part versions of one LSN.
			}
			if err := b.Writer().Put(blockKey(block), v); err != nil {
				return 0, err
			}
			values[block], peak = append(values[block], v.Data...), max(peak, b.view.Load().open.Size())
		}
		return 1, b.compare(values) // As ingest reads its own writes.
	})
	return values, peak, err
}

func (b *budgeted) compare(values [][]byte) error {
	got, err := b.GetRun(b.test.Context(), nil, blockKey(0), len(values), 1)
	if err == nil && !bytes.Equal(got, bytes.Join(values, nil)) {
		return schemas.Errorf(schemas.CodeBroken, "the values are wrong")
	}
	return err
}

func TestOneHugeRecordSpillsAndStaysWithinTheBudget(t *testing.T) {
	b := newBudgeted(t)
	values, peak, err := b.putHuge()
	if b.must(err); peak > tightMemory*3/2 {
		t.Fatalf("the open layer took %d bytes", peak)
	}
	b.must(b.Flush(t.Context(), 1))
	b.must(b.compare(values))
	files, _ := b.Files()
	var stored int64
	for _, file := range files {
		if stored += file.Info().Size; file.Info().Size > 2*tightMemory {
			t.Fatalf("a file has %d bytes", file.Info().Size)
		}
	}
	fake.Eventually(t, "the spill and the memory are given back", func() bool {
		return b.library.Used() == stored && b.config.Budget.Used() == 0
	})
}

func TestIngestOutlastsAFullDisk(t *testing.T) {
	b := newBudgeted(t)
	b.full.Store(true)
	var values [][]byte
	done := make(chan error)
	go func() {
		var err error
		values, _, err = b.putHuge()
		done <- err
	}()
	isFull := func(err error) bool { return err != nil && strings.Contains(err.Error(), "disk is full") }
	fake.Eventually(t, "the spill names the cause", func() bool { return isFull(b.Stalled()) })
	b.full.Store(false)
	b.must(<-done)
	b.must(b.Flush(t.Context(), 1))

	b.full.Store(true)
	b.must(b.putSmall(t.Context()))
	if err := b.Flush(t.Context(), 2); !isFull(err) {
		t.Fatalf("a flush to a full disk gave %v", err)
	}
	b.full.Store(false)
	fake.Eventually(t, "the flush is done", func() bool { return b.Flush(t.Context(), 2) == nil && b.Stalled() == nil })
	b.must(b.compare(values))
}

func TestQuietAndTricklingTimelinesAreFlushedOnATimer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBudgeted(t)
		flushedAfter := func(pause time.Duration) bool {
			time.Sleep(pause)
			synctest.Wait()
			_, consistent := b.Files()
			return consistent == b.LastRecord()
		}
		b.must(b.putSmall(t.Context()))
		if flushedAfter(quietAfter/2) || !flushedAfter(quietAfter/2) {
			t.Fatal("a quiet timeline was not flushed when it was due")
		}
		for age := quietAfter / 2; age <= maxOpenAge; age += quietAfter / 2 {
			if b.must(b.putSmall(t.Context())); flushedAfter(quietAfter/2) != (age == maxOpenAge) {
				t.Fatalf("a trickle is flushed, or is not, at the age of %s", age)
			}
		}
	})
}

func TestIngestWaitsForCompaction(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBudgeted(t)
		for range maxBacklog {
			b.must(b.putSmall(t.Context()))
			b.must(b.Flush(t.Context(), b.LastRecord()))
		}
		done := make(chan error, 1)
		go func() { done <- b.putSmall(t.Context()) }()
		if synctest.Wait(); len(done) > 0 || b.Stalled() == nil {
			t.Fatal("ingest goes on, or does not say why not")
		}
		files, _ := b.Files()
		for _, l := range files {
			l.SetObject("uploaded")
		}
		b.must((&compaction{Timeline: b.Timeline, share: kv.Share{Count: 1}}).mergeBacklog(t.Context()))
		b.must(<-done)
	})
}
