package layermap

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/layer"
)

type stub struct{ info layer.Info }

func (s *stub) Info() *layer.Info { return &s.info }

func blocks(from, to int) layer.KeyRange {
	return layer.KeyRange{Start: schemas.Key{}.WithBlock(schemas.BlockNumber(from)), End: schemas.Key{}.WithBlock(schemas.BlockNumber(to))}
}

func randomLayers(random *rand.Rand, count, keys int) (layers []*stub) {
	for i := range count {
		l := &stub{layer.Info{Name: layer.Name{Start: schemas.LSN(1 + random.IntN(10*i+10)), End: schemas.LSN(10*i + 11)}}}
		for from := 1 + random.IntN(keys); from < keys; {
			to := from + 1 + random.IntN(keys/10)
			l.info.Extents, from = append(l.info.Extents, blocks(from, to)), to+random.IntN(keys/2)
		}
		layers = append(layers, l)
	}
	return layers
}

func TestSearchOfOverlappingLayersMatchesAScan(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for count := range 60 {
		layers := randomLayers(random, count, 200)
		m := New(slices.Clone(layers))
		for range 100 {
			from, lsn := random.IntN(230), schemas.LSN(random.IntN(10*count+20))
			keys := blocks(from, from+1+random.IntN(20))
			search := m.Search(lsn)
			for _, want := range slices.Backward(layers) {
				overlaps := func(e layer.KeyRange) bool { return e.Start.Compare(keys.End) < 0 && keys.Start.Compare(e.End) < 0 }
				if want.info.Name.Start > lsn || !slices.ContainsFunc(want.info.Extents, overlaps) {
					continue
				}
				if got, _ := search.Next(keys); got != want {
					t.Fatalf("%s at %s: got %v, want %v", keys, lsn, got, want)
				}
			}
			if got, found := search.Next(keys); found {
				t.Fatalf("%s at %s: got %v as well", keys, lsn, got)
			}
		}
	}
}
