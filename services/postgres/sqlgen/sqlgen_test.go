package sqlgen

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestASeedFixesTheStatements(t *testing.T) {
	script := func(seed uint64) (statements []string) {
		g := &generator{Rand: rand.New(rand.NewPCG(seed, 0)), canPrepare: true}
		for range 200 {
			statements = append(statements, g.step()...)
		}
		return statements
	}
	if first := script(1); !slices.Equal(first, script(1)) || slices.Equal(first, script(2)) {
		t.Error("the statements do not follow from the seed alone")
	}
}

func TestSeedsComeFromTheEnvironment(t *testing.T) {
	for text, want := range map[string][]uint64{"": {1}, "7": {7}, "3-5": {3, 4, 5}} {
		t.Setenv(seedsVariable, text)
		if got := Seeds(t); !slices.Equal(got, want) {
			t.Errorf("%q gives %v", text, got)
		}
	}
}
