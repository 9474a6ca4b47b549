package partition

import (
	"slices"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/remote"
)

func TestFilesOfAnUnrecoveredTenantAreKept(t *testing.T) {
	w := quietWorld(t)
	w.write(mainID, 100, 0, toyBlocks)
	w.commit()
	n, files := w.holder, w.localFiles(w.holder)
	w.crash(n, func() { w.controller.Move(2) })
	for range 2 { // The second start has no bookmark.
		n.Assign(t.Context(), nil, thePartition.Tenant)
		if tenure, _ := n.find(thePartition); tenure != nil {
			<-tenure.reached.done
		}
		if left := w.localFiles(n); len(left) == 0 || !slices.Equal(left, files) || len(w.stateFiles(n)) == 1 {
			t.Fatalf("of %v, it has kept %v and %v", files, left, w.stateFiles(n))
		}
		w.reboot(n, func() {})
	}
	n.Assign(t.Context(), nil, schemas.TenantID{2})
	if left := w.localFiles(n); len(left) > 0 {
		t.Fatalf("a tenant that was given up still has %v", left)
	}
}

func TestCommitHandsOnWhatRecoveriesSpared(t *testing.T) {
	w := quietWorld(t)
	base, span := w.committed(), schemas.TxnSpan{From: 6, Through: 7}
	base.Manifest.Spared = span
	next, _, err := remote.NewTxn(w.store, thePartition, 9).Seal(t.Context(), base, remote.Manifest{Partition: thePartition}, base.Indexes)
	w.must(err)
	if next.Manifest.Spared != span {
		t.Fatalf("the next commit spares %+v", next.Manifest.Spared)
	}
}
