package shelf

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/fake"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/pageserver/internal/layer"
	"github.com/pgvarve/varve/services/pageserver/internal/remote"
)

const (
	valueSize = 32 << 10
	layerSize = valueSize + 1024 // A little more than one takes.
)

// rig is a shelf whose n-th layer holds one value, at LSN n.
type rig struct {
	*testing.T
	*Shelf
	store *fake.Store
}

func newRig(t *testing.T, disk Disk) *rig {
	r := &rig{T: t, store: fake.NewStore(t)}
	r.Shelf = NewLibrary(r.store, 1<<20).On(disk).Shelf(t.TempDir())
	t.Cleanup(func() { r.Close() })
	return r
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func value(lsn schemas.LSN) []byte {
	data := make([]byte, valueSize)
	_, _ = rand.NewChaCha8([32]byte{byte(lsn)}).Read(data)
	return data
}

func (r *rig) tryWrite(lsn schemas.LSN) (*Layer, error) {
	draft, err := r.NewDraft()
	r.must(err)
	defer draft.Close()
	r.must(draft.Add(schemas.Key{1}, kv.Version{LSN: lsn, Data: value(lsn)}))
	return draft.Publish(layer.Name{Keys: layer.AllKeys(), Start: lsn, End: lsn + 1})
}

func (r *rig) write(lsn schemas.LSN) *Layer {
	l, err := r.tryWrite(lsn)
	r.must(err)
	return l
}

func (r *rig) upload(l *Layer) *Layer {
	content, err := l.Content(r.Context())
	r.must(err)
	key := fmt.Sprint(l.Info().ID)
	r.must(r.store.Put(r.Context(), key, content))
	l.SetObject(key)
	return l
}

func (r *rig) uploaded(count int) (layers []*Layer) {
	for lsn := range schemas.LSN(count) {
		layers = append(layers, r.upload(r.write(lsn+1)))
	}
	return layers
}

func check(ctx context.Context, l *Layer) error {
	lsn := l.Info().Name.Start
	q := layer.NewQuery(schemas.Key{1}, 1, lsn)
	defer q.Release()
	if err := l.Collect(ctx, q); err != nil {
		return err
	}
	if got := q.Take(0); len(got) != 1 || !bytes.Equal(got[0].Data, value(lsn)) {
		return fmt.Errorf("layer %d gives a wrong value", lsn)
	}
	return nil
}

func (r *rig) onDisk() (total int64) {
	entries, err := os.ReadDir(r.dir)
	r.must(err)
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil {
			total += info.Size()
		}
	}
	return total
}

func (r *rig) downloads() (count int) {
	r.store.With(func(b *fake.Bucket) {
		for _, gets := range b.Gets {
			count += gets
		}
		clear(b.Gets)
	})
	return count
}

func TestColdestLayerIsEvictedAndFetchedOnceHoweverManyWait(t *testing.T) {
	r := newRig(t, Disk{Budget: 4 * layerSize})
	layers := r.uploaded(4)
	r.must(check(t.Context(), layers[0]))
	r.upload(r.write(5))
	if r.must(check(t.Context(), layers[0])); r.downloads() != 0 || r.onDisk() > 4*layerSize {
		t.Fatalf("a layer just read was evicted, or %d bytes are too many", r.onDisk())
	}
	var started, readers sync.WaitGroup
	r.store.With(func(*fake.Bucket) { // The store hangs until all have started.
		for range 16 {
			started.Add(1)
			readers.Go(func() {
				started.Done()
				if err := check(t.Context(), layers[1]); err != nil {
					t.Error(err)
				}
			})
		}
		started.Wait()
	})
	if readers.Wait(); r.downloads() != 1 {
		t.Fatal("the coldest layer was not fetched exactly once")
	}
}

func TestReadsAreRightWhileLayersComeAndGo(t *testing.T) {
	r := newRig(t, Disk{Budget: 3 * layerSize, OpenFiles: 1})
	layers := r.uploaded(15)
	var readers sync.WaitGroup
	for seed := range uint64(8) {
		readers.Go(func() {
			for random, i := rand.New(rand.NewPCG(seed, 0)), 0; i < 50; i++ {
				if err := check(t.Context(), layers[random.IntN(len(layers))]); err != nil {
					t.Error(err)
				}
			}
		})
	}
	r.must(r.Remove(layers[:5]))
	if readers.Wait(); r.onDisk() > 3*layerSize || r.onDisk() != r.library.Used() {
		t.Fatalf("%d bytes are on the disk, and %d are counted", r.onDisk(), r.library.Used())
	}
}

func TestLayerThatIsNotUploadedOrIsPinnedIsNeverEvicted(t *testing.T) {
	r := newRig(t, Disk{Budget: 2 * layerSize})
	layers := r.uploaded(2)
	pin, err := layers[0].Pin(t.Context())
	r.must(err)
	unsent := []*Layer{r.write(3), r.write(4), r.write(5)}
	r.must(pin.Verify())
	for _, l := range append(layers, unsent...) { // One is fetched, though nothing can make way.
		r.must(check(t.Context(), l))
	}
	pin.Release()
	if r.Crowded() == nil {
		t.Fatal("more layers may be written, though none is uploaded")
	}
	for _, l := range unsent {
		r.upload(l)
	}
	if r.must(r.AwaitUploads(t.Context())); r.onDisk() > 2*layerSize {
		t.Fatalf("%d bytes stay on the disk", r.onDisk())
	}
}

func TestRemovedLayerCanBeReadForAsLongAsItIsHeld(t *testing.T) {
	r := newRig(t, Disk{})
	func() {
		held := []*Layer{r.upload(r.write(1)), r.write(2)}
		r.must(r.Remove(held))
		runtime.GC()
		for _, l := range held {
			r.must(check(t.Context(), l))
		}
	}()
	fake.Eventually(t, "the files are gone", func() bool { return r.onDisk() == 0 && r.library.Used() == 0 })
}

func TestOpenDescriptorsAreBounded(t *testing.T) {
	r := newRig(t, Disk{OpenFiles: 3})
	for _, l := range r.uploaded(20) {
		r.must(check(t.Context(), l))
	}
	descriptors, _ := filepath.Glob("/proc/self/fd/*")
	open := 0
	for _, descriptor := range descriptors {
		if path, _ := os.Readlink(descriptor); strings.HasPrefix(path, r.dir) {
			open++
		}
	}
	if open != 3 || r.downloads() != 0 {
		t.Fatalf("%d files are open, or a closed one was fetched", open)
	}
}

func TestFilesOfAnEarlierProcessCountAtOnce(t *testing.T) {
	r := newRig(t, Disk{})
	layers := r.uploaded(8)
	r.Close()
	r.Shelf = NewLibrary(r.store, 1<<20).On(Disk{Budget: 3 * layerSize}).Shelf(r.dir)
	if held := r.onDisk(); held > 3*layerSize || held < 2*layerSize {
		t.Fatalf("%d bytes stay on the disk", held)
	}
	for _, l := range layers {
		r.must(check(t.Context(), r.Layer(remote.Layer{Info: *l.Info(), Key: l.Object()})))
	}
}

func TestFullDiskGivesAnErrorAndEvictsToMakeRoom(t *testing.T) {
	var r *rig
	var capacity atomic.Int64
	capacity.Store(3 * layerSize)
	r = newRig(t, Disk{Write: func(f *os.File, data []byte) (int, error) {
		if r.onDisk()+int64(len(data)) > capacity.Load() {
			return 0, syscall.ENOSPC
		}
		return f.Write(data)
	}})
	wantFull := func(err error) {
		t.Helper()
		if !schemas.Retryable(err) || !strings.Contains(err.Error(), "disk is full") || r.onDisk() != r.library.Used() {
			t.Fatalf("got %v, with %d bytes on the disk and %d counted", err, r.onDisk(), r.library.Used())
		}
	}
	layers := r.uploaded(3)
	_, err := r.tryWrite(4)
	wantFull(err)
	r.write(4)
	capacity.Store(0)
	wantFull(check(t.Context(), layers[0]))
	capacity.Store(3 * layerSize)
	r.must(check(t.Context(), layers[0]))
}
