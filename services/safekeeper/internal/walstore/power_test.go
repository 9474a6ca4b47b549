package walstore

import (
	"os"
	"path/filepath"
	"strconv"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/safekeeper/internal/waltest"
)

// platter is what a loss of power leaves of a log: each segment as of its last sync.
// The files themselves stand for the page cache, which outlives a process.
type platter struct {
	t      *testing.T
	dir    string
	synced map[string][]byte
}

func newPlatter(t *testing.T) *platter {
	return &platter{t: t, dir: newStore(t).Dir(ref), synced: map[string][]byte{}}
}

func (p *platter) datasync(fd int) error {
	path, err := os.Readlink("/proc/self/fd/" + strconv.Itoa(fd))
	if err == nil {
		p.synced[filepath.Base(path)], err = os.ReadFile(path)
	}
	return err
}

// restart recovers the log as a new process would.
func (p *platter) restart(commit schemas.LSN) *Log {
	l := &Log{segments: segments{dir: p.dir, origin: origin}, datasync: p.datasync, reader: NewReader(p.dir, origin)}
	p.t.Cleanup(l.Close)
	must(p.t, l.recover(commit))
	return l
}

func (p *platter) losePower() {
	entries, err := os.ReadDir(p.dir)
	must(p.t, err)
	for _, entry := range entries {
		if name := entry.Name(); segmentName.MatchString(name) {
			must(p.t, os.WriteFile(filepath.Join(p.dir, name), p.synced[name], filePerm))
		}
	}
}

// Otherwise a new term's history could be stored, and then name the old term's records.
func TestTruncationThatAKillLeftUnsyncedSurvivesALossOfPower(t *testing.T) {
	for _, atSegmentEnd := range []bool{false, true} {
		p, old := newPlatter(t), &waltest.Log{}
		if old.Add(50, 'a'); atSegmentEnd {
			old.Switch()
		}
		want, l := old.Fork(), p.restart(origin.Start)
		old.Add(100, 'b')
		extend(t, l, old)
		l.datasync = func(int) error { return unix.EIO } // The process ends before this sync.
		if l.Truncate(want.End()) == nil {
			t.Fatal("the truncation was never synced")
		}

		requireHolds(t, p.restart(want.End()), want)
		p.losePower()
		requireHolds(t, p.restart(want.End()), want)
	}
}

func TestRecordsThatAKillLeftUnsyncedSurviveALossOfPower(t *testing.T) {
	for _, size := range []int{100, 2500 << 10} {
		p, want := newPlatter(t), &waltest.Log{}
		_, record := want.Add(size, 'a')
		must(t, p.restart(origin.Start).Write(record))

		requireHolds(t, p.restart(origin.Start), want)
		p.losePower()
		requireHolds(t, p.restart(origin.Start), want)
	}
}
