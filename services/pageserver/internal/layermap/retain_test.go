package layermap

import (
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/pageserver/internal/layer"
)

var tables = map[string]layer.KeyRange{"orders": blocks(0, 10), "customers": {Start: blocks(0, 10).End, End: schemas.MaxKey()}}

// example is a timeline's layers. orders_100 is an image at LSN 100, and orders_100_200
// holds the changes that follow it, up to and including 200.
type example struct {
	*Map[*stub]
	names map[*stub]string
}

func newExample(names string) example {
	e, layers := example{names: map[*stub]string{}}, []*stub(nil)
	for name := range strings.FieldsSeq(names) {
		parts := strings.Split(name, "_")
		first, _ := strconv.Atoi(parts[1])
		last, _ := strconv.Atoi(parts[len(parts)-1])
		keys := tables[parts[0]]
		l := &stub{layer.Info{Name: layer.ImageName(keys, schemas.LSN(first)), Extents: kv.Keyspace{keys}, Size: 100}}
		if first != last {
			l.info.Name = layer.Name{Keys: keys, Start: schemas.LSN(first + 1), End: schemas.LSN(last + 1)}
		}
		layers, e.names[l] = append(layers, l), name
	}
	e.Map = New(layers)
	return e
}

func all(lsn schemas.LSN) Pin { return Pin{lsn, kv.Everything()} }

func (e example) wantGarbage(t *testing.T, want string, pins ...Pin) {
	t.Helper()
	var got []string
	for _, l := range e.Retain(pins).Garbage() {
		got = append(got, e.names[l])
	}
	if slices.Sort(got); !slices.Equal(got, slices.Sorted(strings.FieldsSeq(want))) {
		t.Fatalf("the garbage is %v, want %s", got, want)
	}
}

const mainLayers = `orders_100 orders_100_200 orders_200 orders_200_300 orders_300 orders_300_400 orders_400 orders_400_500 orders_500
	customers_100 customers_100_200 customers_200`

func TestLayersUnderAnImageBelowTheCutoffGo(t *testing.T) {
	newExample(mainLayers).wantGarbage(t, "orders_100 orders_100_200 orders_200 orders_200_300 customers_100 customers_100_200", all(375))
}

func TestBranchPointKeepsWhatTheChildStillReads(t *testing.T) {
	child := newExample("customers_150_300 customers_300")
	child.wantGarbage(t, "customers_150_300", all(375))
	newExample(mainLayers).wantGarbage(t, "orders_200 orders_200_300 customers_100 customers_100_200",
		Pin{150, child.Inherited([]Pin{all(375)})}, all(375))
}

func TestParentsLayersGoOnceTheChildsImagesAreBelowItsCutoff(t *testing.T) {
	main, child := newExample(mainLayers), newExample("customers_300 orders_150_400 orders_400")
	inherited := func(pins ...Pin) Pin { return Pin{150, child.Inherited(pins)} }
	main.wantGarbage(t, "orders_200 orders_200_300", inherited(all(299)), all(375))
	main.wantGarbage(t, "orders_200 orders_200_300 customers_100 customers_100_200", inherited(all(399)), all(375))
	main.wantGarbage(t, "orders_100 orders_100_200 orders_200 orders_200_300 customers_100 customers_100_200", inherited(all(400)), all(375))
	// A grandchild that left before those images keeps all of it.
	main.wantGarbage(t, "orders_200 orders_200_300", inherited(all(200), all(400)), all(375))
}

func TestImageAtABranchPointReplacesTheHistoryAroundIt(t *testing.T) {
	const before = "orders_100 orders_100_200 orders_200 orders_200_300 orders_300"
	pins := []Pin{{150, kv.Keyspace{tables["orders"]}}, all(300)}
	e := newExample(before)
	tiles, whole := Tiles([]Level[*stub]{{e.Map, 150}}, pins[0].Keys)
	if !whole || len(tiles) != 1 || e.Retain(pins).Gain(&tiles[0], 150) != 200 {
		t.Fatalf("an image at 150 is not seen to free two layers: %v", tiles)
	}
	newExample(before+" orders_150").wantGarbage(t, "orders_100 orders_100_200 orders_200 orders_200_300", pins...)
}
