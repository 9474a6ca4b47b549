package worker

import (
	"os"
	"strings"
	"testing"

	"github.com/pgvarve/varve/services/objectstore"
)

func TestReadinessShowsAStoreThatFails(t *testing.T) {
	root := t.TempDir()
	store, err := objectstore.Open(t.Context(), root)
	if err == nil {
		err = os.Remove(root)
	}
	if err != nil || store.Delete(t.Context(), []string{"key"}) == nil {
		t.Fatalf("the store does not fail: %v", err)
	}
	if err := (Config{Store: store}).ready(t.Context(), nil, nil, true); err == nil || !strings.Contains(err.Error(), "the object store") {
		t.Fatalf("got %v", err)
	}
}
