package lazy

import (
	"bytes"
	"context"
	"encoding/binary"
	"os"
	"testing"

	"github.com/pgvarve/varve/schemas"
)

const page = schemas.PageSize

// original returns what blocks held at X. Every word names its own offset.
func original(first, count int) []byte {
	data := make([]byte, count*page)
	for at := 0; at < len(data); at += 8 {
		binary.BigEndian.PutUint64(data[at:], ^uint64(first*page+at))
	}
	return data
}

func fetchOriginal(_ context.Context, _ schemas.RelTag, first schemas.BlockNumber, dst []byte) error {
	copy(dst, original(int(first), len(dst)/page))
	return nil
}

// heldFetch answers nothing until the gate is closed. Like a reply that is already
// on the wire, it ignores cancellation.
func heldFetch(gate <-chan struct{}) Fetch {
	return func(ctx context.Context, rel schemas.RelTag, first schemas.BlockNumber, dst []byte) error {
		<-gate
		return fetchOriginal(ctx, rel, first, dst)
	}
}

func newStore(t *testing.T, fetch Fetch) *Store {
	t.Helper()
	folder, err := os.OpenRoot(t.TempDir())
	must(t, err)
	store := NewStore(folder, fetch)
	t.Cleanup(func() { must(t, store.Close()) })
	return store
}

func open(t *testing.T, file *File) *Handle {
	t.Helper()
	h, err := file.Open()
	must(t, err)
	return h
}

type readResult struct {
	data []byte
	err  error
}

func read(ctx context.Context, h *Handle, first, count int) readResult {
	data := make([]byte, count*page)
	n, err := h.ReadAt(ctx, data, offsetOf(first))
	return readResult{data[:n], err}
}

func startRead(ctx context.Context, h *Handle, first, count int) <-chan readResult {
	result := make(chan readResult, 1)
	go func() { result <- read(ctx, h, first, count) }()
	return result
}

func (r readResult) expect(t *testing.T, want ...[]byte) {
	t.Helper()
	must(t, r.err)
	if all := bytes.Join(want, nil); !bytes.Equal(r.data, all) {
		at := 0
		for at < min(len(all), len(r.data)) && all[at] == r.data[at] {
			at++
		}
		t.Fatalf("read %d bytes and want %d; they differ from byte %d", len(r.data), len(all), at)
	}
}

func zeros(length int) []byte   { return make([]byte, length) }
func written(length int) []byte { return bytes.Repeat([]byte{'w'}, length) }

func localFiles(t *testing.T, store *Store) int {
	t.Helper()
	entries, err := os.ReadDir(store.folder.Name())
	must(t, err)
	return len(entries)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
