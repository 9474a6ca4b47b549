package partition

import (
	"maps"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/client"
)

func TestLateRenameCannotUndoALaterReset(t *testing.T) {
	w, thirdID := quietWorld(t), schemas.TimelineID{3}
	for _, id := range []schemas.TimelineID{childID, thirdID} {
		_, err := w.branch(id, mainID, toyStart)
		w.must(err)
	}
	first := client.ReplaceOptions{Name: "main", Old: mainID, OldName: "main-old-1"}
	w.must(w.attachment().Replace(t.Context(), childID, first))
	w.must(w.attachment().Replace(t.Context(), thirdID, client.ReplaceOptions{Name: "main", Old: childID, OldName: "main-old-2"}))
	w.restart(w.wipe)
	w.must(w.attachment().Replace(t.Context(), childID, first))
	want := map[schemas.TimelineID]string{mainID: "main-old-1", childID: "main-old-2", thirdID: "main"}
	if got := w.attachment().committed.Manifest.Names; !maps.Equal(got, want) {
		t.Errorf("committed the names %v, want %v", got, want)
	}
}
