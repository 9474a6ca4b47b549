package datadir

import (
	"archive/tar"
	"bytes"
	"context"
	"encoding/binary"
	"encoding/json"
	"io"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/internal/datadir/fusefs"
	"github.com/pgvarve/varve/services/compute/internal/datadir/lazy"
	"github.com/pgvarve/varve/services/pgproc"
)

const (
	page      = schemas.PageSize
	tablePath = "base/5/100"
)

// fuseExpected reports whether a failure to mount is a fault.
func fuseExpected() bool {
	device, err := os.OpenFile("/dev/fuse", os.O_RDWR, 0)
	if err == nil {
		device.Close()
	}
	return err == nil || os.Geteuid() == 0
}

// withFUSE runs the test in the best mode, and in plain FUSE too if that is another.
// Where there can be no FUSE, it checks the fallback instead.
func withFUSE(t *testing.T, test func(*testing.T, schemas.DataDirMode)) {
	if !fuseExpected() {
		expectFallback(t)
		return
	}
	t.Run("fuse", func(t *testing.T) { test(t, schemas.DataDirFUSE) })
	if os.Geteuid() == 0 {
		t.Run("best", func(t *testing.T) { test(t, "") })
	}
}

func inEveryMode(t *testing.T, test func(*testing.T, schemas.DataDirMode)) {
	t.Run("copy", func(t *testing.T) { test(t, schemas.DataDirCopy) })
	withFUSE(t, test)
}

func expectFallback(t *testing.T) {
	t.Helper()
	dir, data := openTable(t, "", 40, fetchOriginal)
	if dir.Mode() != schemas.DataDirCopy || !strings.Contains(dir.Notice(), "FUSE is not available (") {
		t.Fatalf("the mode is %s, with the notice %q", dir.Mode(), dir.Notice())
	}
	expectBytes(t, openFile(t, data+tablePath, 0), 0, original(0, 40))
}

// newHome has a path that needs quoting in the mount table.
func newHome(t *testing.T) *pgproc.Home {
	t.Helper()
	home, err := pgproc.OpenHome(filepath.Join(t.TempDir(), `a home, \040 #1`), 9999)
	must(t, err)
	t.Cleanup(func() { must(t, home.Close()) })
	return home
}

// archive makes a snapshot. An entry whose name ends in a slash is a folder.
func archive(relations []schemas.RelationFile, entries map[string][]byte) *bytes.Buffer {
	var stream bytes.Buffer
	writer := tar.NewWriter(&stream)
	add := func(name string, content []byte) {
		if err := writer.WriteHeader(&tar.Header{Name: name, Size: int64(len(content))}); err != nil {
			panic(err)
		}
		_, _ = writer.Write(content) // It fits the header, and goes to memory.
	}
	description, _ := json.Marshal(schemas.Snapshot{LSN: 42, Relations: relations})
	add(schemas.SnapshotEntry, description)
	for _, name := range slices.Sorted(maps.Keys(entries)) {
		add(name, entries[name])
	}
	writer.Close()
	return &stream
}

func tableSnapshot(blocks schemas.BlockNumber) *bytes.Buffer {
	return archive([]schemas.RelationFile{{Path: tablePath, Blocks: blocks}}, nil)
}

// openDir also checks that Close leaves nothing. It returns PGDATA with a final slash.
func openDir(t *testing.T, cfg Config) (*Dir, string) {
	t.Helper()
	dir, err := Open(t.Context(), cfg)
	must(t, err)
	t.Cleanup(func() {
		must(t, dir.Close())
		expectClean(t, cfg.Home.Path())
	})
	return dir, cfg.Home.Path("data") + "/"
}

func openTable(t *testing.T, mode schemas.DataDirMode, blocks schemas.BlockNumber, fetch lazy.Fetch) (*Dir, string) {
	t.Helper()
	return openDir(t, Config{Home: newHome(t), Snapshot: tableSnapshot(blocks), Fetch: fetch, Mode: mode})
}

func expectClean(t *testing.T, home string) {
	t.Helper()
	points, err := fusefs.MountPoints(home)
	must(t, err)
	_, dataErr := os.Lstat(filepath.Join(home, dataFolder))
	_, blocksErr := os.Lstat(filepath.Join(home, blocksFolder))
	if len(points) > 0 || !os.IsNotExist(dataErr) || !os.IsNotExist(blocksErr) {
		t.Fatalf("left behind: mounts %q, data (%v), blocks (%v)", points, dataErr, blocksErr)
	}
}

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

// awayServer is a pageserver that answers nothing until back is closed.
type awayServer struct{ asked, back chan struct{} }

func newAwayServer() awayServer { return awayServer{make(chan struct{}, 1), make(chan struct{})} }

func (s awayServer) fetch(ctx context.Context, rel schemas.RelTag, first schemas.BlockNumber, dst []byte) error {
	select {
	case s.asked <- struct{}{}:
	default:
	}
	select {
	case <-s.back:
		return fetchOriginal(ctx, rel, first, dst)
	case <-ctx.Done():
		return ctx.Err()
	}
}

// openFile keeps the file from Go's poller, which must not wait on our own mount.
func openFile(t *testing.T, path string, flags int) *os.File {
	t.Helper()
	fd, err := unix.Open(path, unix.O_RDWR|unix.O_CLOEXEC|flags, 0o600)
	must(t, err)
	file := os.NewFile(uintptr(fd), path)
	t.Cleanup(func() { file.Close() })
	return file
}

func expectBytes(t *testing.T, file *os.File, offset int64, want []byte) {
	t.Helper()
	got := make([]byte, len(want))
	_, err := file.ReadAt(got, offset)
	must(t, err)
	if !bytes.Equal(got, want) {
		t.Fatalf("%s has the wrong bytes at %d", file.Name(), offset)
	}
}

func expectSize(t *testing.T, file *os.File, want int64) {
	t.Helper()
	size, err := file.Seek(0, io.SeekEnd)
	must(t, err)
	if size != want {
		t.Fatalf("%s has %d bytes, want %d", file.Name(), size, want)
	}
}

func writeAt(t *testing.T, file *os.File, offset int64, data []byte) {
	t.Helper()
	_, err := file.WriteAt(data, offset)
	must(t, err)
}

// startChild runs this test program in one of the roles of TestMain.
func startChild(t *testing.T, role, path string) (*exec.Cmd, io.Reader) {
	t.Helper()
	cmd := exec.Command("/proc/self/exe", path)
	cmd.Env, cmd.Stderr = append(os.Environ(), roleVariable+"="+role), os.Stderr
	output, err := cmd.StdoutPipe()
	must(t, err)
	_, err = cmd.StdinPipe() // It ends when we do.
	must(t, err)
	must(t, cmd.Start())
	t.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
	return cmd, output
}

func eventually(t *testing.T, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !condition(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("gave up waiting until ", what)
		}
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
