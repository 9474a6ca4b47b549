package remote

import (
	"bytes"
	"strings"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/layer"
)

func TestDamagedOrNewerDocumentIsRefused(t *testing.T) {
	raw, err := encode(formatDeadlist, Deadlist{Keys: []string{"a<b"}})
	if err == nil {
		err = decode("key", raw, formatDeadlist, &Deadlist{})
	}
	if err != nil {
		t.Fatal(err)
	}
	for want, change := range map[string][2]string{
		"upgrade Varve": {`"version":1`, `"version":2`}, "checksum": {`b"]`, `c"]`}, "is not a varve-deadlist": {"deadlist", "index"},
	} {
		err := decode("key", bytes.Replace(raw, []byte(change[0]), []byte(change[1]), 1), formatDeadlist, &Deadlist{})
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestStateThatCouldServeAWrongPageIsRefused(t *testing.T) {
	delta := func(start, end schemas.LSN) Layer {
		return Layer{Info: layer.Info{Name: layer.Name{Keys: layer.AllKeys(), Start: start, End: end}}}
	}
	for name, spoil := range map[string]func(root, child *Index){
		"":                          func(_, _ *Index) {},
		"a gap":                     func(root, _ *Index) { root.Layers[2] = delta(22, 31) },
		"a layer past the end":      func(root, _ *Index) { root.Layers[2] = delta(21, 32) },
		"a gap above the cutoff":    func(root, _ *Index) { root.Cutoff.LSN, root.Layers[1] = 19, delta(11, 20) },
		"no image":                  func(root, _ *Index) { root.Layers = root.Layers[1:] },
		"an LSN past the layers":    func(root, _ *Index) { root.Consistent++ },
		"a parent that ends before": func(root, _ *Index) { root.Layers, root.Consistent = root.Layers[:2], 20 },
		"no parent":                 func(_, child *Index) { child.Parent.ID[0] = 9 },
		"a cycle":                   func(_, child *Index) { child.Parent.ID = child.ID },
	} {
		root := &Index{Identity: Identity{ID: schemas.TimelineID{1}, Origin: schemas.LogOrigin{Start: 10}}, Consistent: 30}
		root.Layers = []Layer{{Info: layer.Info{Name: layer.ImageName(layer.AllKeys(), 10)}}, delta(11, 21), delta(21, 31)}
		child := &Index{Identity: Identity{ID: schemas.TimelineID{2}, Origin: schemas.LogOrigin{Start: 25}, Parent: &Parent{ID: root.ID}}, Consistent: 25}
		spoil(root, child)
		state := State{Indexes: map[schemas.TimelineID]*Index{root.ID: root, child.ID: child}}
		if err := state.check(); (err == nil) != (name == "") {
			t.Errorf("a state with %q gave: %v", name, err)
		}
	}
}
