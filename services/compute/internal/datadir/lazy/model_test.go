package lazy

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pgvarve/varve/schemas"
)

const modelBlocks = 150

// TestFileBehavesAsAPlainFile does the same to a lazy file and to a plain one. Fetches
// take virtual time, so read-ahead, filling, eviction and abandoned reads land among later steps.
func TestFileBehavesAsAPlainFile(t *testing.T) {
	for seed := range uint64(60) {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				m := newModel(t, seed)
				for range 120 {
					m.step(t)
				}
				m.compare(t, 0, 2*modelBlocks*page)
			})
		})
	}
}

type model struct {
	random *rand.Rand
	plain  *os.File
	file   *File
	handle *Handle
}

func newModel(t *testing.T, seed uint64) *model {
	store := newStore(t, func(ctx context.Context, rel schemas.RelTag, first schemas.BlockNumber, dst []byte) error {
		random := rand.New(rand.NewPCG(seed, uint64(first)<<32|uint64(len(dst))))
		time.Sleep(time.Duration(1+random.IntN(20_000)) * time.Microsecond)
		if len(dst) > page && random.IntN(10) == 0 {
			return errors.New("the batch failed")
		}
		return fetchOriginal(ctx, rel, first, dst)
	})
	if seed%2 == 0 {
		store.SetBudget(offsetOf(int(seed) + 1))
	}
	if seed%3 == 0 {
		store.StartFilling()
	}
	plain, err := os.Create(filepath.Join(t.TempDir(), "plain"))
	must(t, err)
	t.Cleanup(func() { plain.Close() })
	_, err = plain.Write(original(0, modelBlocks))
	must(t, err)
	file := store.NewFile(Segment{Blocks: modelBlocks})
	return &model{random: rand.New(rand.NewPCG(seed, 0)), plain: plain, file: file, handle: open(t, file)}
}

// bytes returns up to so many blocks' worth: whole blocks, more often than not.
func (m *model) bytes(blocks int) int {
	if m.random.IntN(3) == 0 {
		return 1 + m.random.IntN(blocks*page)
	}
	return (1 + m.random.IntN(blocks)) * page
}

func (m *model) step(t *testing.T) {
	offset, length := m.random.Int64N((modelBlocks+10)*page), m.bytes(3)
	if m.random.IntN(2) == 0 {
		offset -= offset % page
	}
	switch choice := m.random.IntN(100); {
	case choice < 20:
		m.compare(t, offset, length)
	case choice < 25:
		for block := range 6 {
			m.compare(t, offset+offsetOf(block), page)
		}
	case choice < 50:
		m.abandonRead(t, offset, length)
	case choice < 85:
		m.write(t, offset, length)
	case choice < 90:
		size := max(offset, m.size(t)-int64(m.bytes(20)))
		must(t, errors.Join(m.handle.Truncate(size), m.plain.Truncate(size)))
	case choice < 96:
		mode := uint32(m.random.IntN(2)) * unix.FALLOC_FL_KEEP_SIZE
		must(t, m.handle.Allocate(mode, offset, int64(length)))
		must(t, unix.Fallocate(int(m.plain.Fd()), mode, offset, int64(length)))
	default:
		m.handle.Close()
		m.size(t)
		m.handle = open(t, m.file)
	}
	m.size(t)
}

func (m *model) abandonRead(t *testing.T, offset int64, length int) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := m.handle.ReadAt(ctx, make([]byte, length), offset); !errors.Is(err, ErrInterrupted) {
		must(t, err)
	}
}

// write goes straight to the local file once it is handed over, as the kernel would.
func (m *model) write(t *testing.T, offset int64, length int) {
	data := make([]byte, length)
	_, _ = rand.NewChaCha8([32]byte{byte(m.random.Uint32())}).Read(data)
	_, err := m.plain.WriteAt(data, offset)
	must(t, err)
	if m.file.HandOver() {
		_, err = unix.Pwrite(m.handle.Descriptor(), data, offset)
	} else {
		err = m.handle.WriteAt(t.Context(), data, offset)
	}
	must(t, err)
}

func (m *model) compare(t *testing.T, offset int64, length int) {
	want, err := io.ReadAll(io.NewSectionReader(m.plain, offset, int64(length)))
	must(t, err)
	got := make([]byte, length)
	var n int
	if m.file.HandOver() {
		n, err = unix.Pread(m.handle.Descriptor(), got, offset)
	} else {
		n, err = m.handle.ReadAt(t.Context(), got, offset)
	}
	must(t, err)
	readResult{data: got[:n]}.expect(t, want)
}

// size checks that the two sizes agree.
func (m *model) size(t *testing.T) int64 {
	want, err := m.plain.Stat()
	must(t, err)
	got, err := m.file.Stat()
	must(t, err)
	if got.Size != want.Size() {
		t.Fatalf("the size is %d, want %d", got.Size, want.Size())
	}
	return got.Size
}
