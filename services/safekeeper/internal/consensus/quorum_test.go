package consensus

import (
	"math/rand/v2"
	"testing"

	"github.com/pgvarve/varve/schemas"
)

func TestQuorumValueAgreesWithCounting(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	someSet := func(size int) (set []schemas.NodeID) {
		for _, id := range rng.Perm(10)[:size] {
			set = append(set, schemas.NodeID(id))
		}
		return set
	}
	for range 5000 {
		conf := schemas.Configuration{Members: someSet(1 + rng.IntN(9)), NewMembers: someSet(rng.IntN(6))}
		values := rng.Perm(10)
		majority := func(set []schemas.NodeID, least int) bool {
			count := 0
			for _, id := range set {
				if values[id] >= least {
					count++
				}
			}
			return len(set) == 0 || 2*count > len(set)
		}
		want := 0
		for majority(conf.Members, want+1) && majority(conf.NewMembers, want+1) {
			want++
		}
		if got := quorumValue(conf, func(id schemas.NodeID) int { return values[id] }); got != want {
			t.Fatalf("%+v with %v: got %d, want %d", conf, values, got, want)
		}
	}
}
