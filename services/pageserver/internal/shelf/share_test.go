package shelf

import (
	"testing"

	"github.com/pgvarve/varve/services/pageserver/internal/fake"
	"github.com/pgvarve/varve/services/pageserver/internal/remote"
)

func TestSharedFileCountsOnceUntilItsLastLinkGoes(t *testing.T) {
	r := newRig(t, Disk{})
	var stored []remote.Layer
	for _, l := range r.uploaded(3) {
		stored = append(stored, remote.Layer{Info: *l.Info(), Key: l.Object()})
	}
	expectUsed := func(library *Library, when string, want int64) {
		t.Helper()
		if got := library.Used(); got != want {
			t.Fatalf("%d bytes count %s, want %d", got, when, want)
		}
	}
	all, child, grandchild := r.onDisk(), r.library.Shelf(t.TempDir()), r.library.Shelf(t.TempDir())
	if first, second := child.Share(r.Shelf, stored), grandchild.Share(child, stored[:1]); first != all || second != stored[0].Size {
		t.Fatalf("%d and %d bytes are shared, of %d", first, second, all)
	}
	expectUsed(r.library, "once they are shared", all)

	restarted := NewLibrary(r.store, 1<<20)
	for _, dir := range []string{grandchild.dir, r.dir, child.dir} {
		defer restarted.Shelf(dir).Close()
	}
	expectUsed(restarted, "after a restart", all)

	r.must(r.Clear())
	expectUsed(r.library, "without the parent", all)
	r.store.With(func(b *fake.Bucket) { b.FailGets = true })
	r.must(check(t.Context(), child.Layer(stored[2])))
	r.must(child.Clear())
	expectUsed(r.library, "without the child", stored[0].Size)
	r.must(grandchild.Clear())
	expectUsed(r.library, "in the end", 0)
}
