package layermap

import (
	"flag"
	"math/rand/v2"
	"os"
	"strings"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/pageserver/internal/layer"
)

var namesFile = flag.String("layer-names", "", "a file of layer names for BenchmarkLookup, one a line; generated if not given")

const generatedNames = 26_690

// generateNames stacks rows of images and of deltas over keys that are cut anew for each.
func generateNames(random *rand.Rand) (names []layer.Name) {
	const keys = 1 << 22
	for lsn, row := schemas.LSN(1), 0; len(names) < generatedNames; lsn, row = lsn+1000, row+1 {
		for from := 0; from < keys; {
			to := from + 1 + random.IntN(keys/100)
			name := layer.Name{Keys: blocks(from, to), Start: lsn, End: lsn + 1000}
			if row%4 == 0 {
				name = layer.ImageName(name.Keys, lsn)
			}
			names, from = append(names, name), to
		}
	}
	return names[:generatedNames]
}

func readNames(b *testing.B) (names []layer.Name) {
	text, err := os.ReadFile(*namesFile)
	if err != nil {
		b.Fatal(err)
	}
	for line := range strings.FieldsSeq(string(text)) {
		var name layer.Name
		if err := name.UnmarshalText([]byte(line)); err != nil {
			b.Fatal(err)
		}
		names = append(names, name)
	}
	if len(names) == 0 {
		b.Fatalf("%s names no layer", *namesFile)
	}
	return names
}

// BenchmarkLookup finds the newest layer for a key and an LSN, among all layers and among
// every hundredth. Both get the same questions, each from a random one of all layers.
func BenchmarkLookup(b *testing.B) {
	random := rand.New(rand.NewPCG(1, 1))
	names := generateNames(random)
	if *namesFile != "" {
		names = readNames(b)
	}
	questions := make([]layer.Name, 1<<14)
	for i := range questions {
		questions[i] = names[random.IntN(len(names))]
		questions[i].Keys.End = questions[i].Keys.Start.Next()
	}
	for name, step := range map[string]int{"all": 1, "hundredth": 100} {
		var layers []*stub
		for i := 0; i < len(names); i += step {
			layers = append(layers, &stub{layer.Info{Name: names[i], Extents: kv.Keyspace{names[i].Keys}}})
		}
		m := New(layers)
		b.Run(name, func(b *testing.B) {
			for i := 0; b.Loop(); i++ {
				question := &questions[i%len(questions)]
				search := m.Search(question.Start)
				if _, found := search.Next(question.Keys); !found && step == 1 {
					b.Fatalf("no layer was found for %s", question)
				}
			}
			b.ReportMetric(float64(len(layers)), "layers")
		})
	}
}
