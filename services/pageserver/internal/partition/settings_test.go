package partition

import (
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/fake"
)

func TestCheckpointDistanceChangesWithoutAReload(t *testing.T) {
	w := quietWorld(t)
	loaded, location, settings := w.attachment(), w.location(schemas.Attached), schemas.DefaultSettings()
	settings.CheckpointDistance, location.Settings = 100*recordSize, &settings
	w.must(w.holder.SetLocation(t.Context(), location))
	line, err := loaded.Timeline(mainID)
	w.must(err)
	if w.attachment() != loaded {
		t.Fatal("a change of settings loaded the partition again")
	}
	// Writes go on, so that no flush of an idle timeline can stand in for it.
	fake.Eventually(t, "a layer is flushed", func() bool {
		w.write(mainID, 10, 0, toyBlocks)
		_, consistent := line.Files()
		return consistent > toyStart
	})
}
