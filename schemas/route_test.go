package schemas

import (
	"fmt"
	"testing"
)

// routeWith gives partition i the i-th ballot.
func routeWith(ballots ...Ballot) (r TenantRoute) {
	for i, ballot := range ballots {
		r.Partitions = append(r.Partitions, PartitionRoute{Index: PartitionIndex(i), Ballot: ballot})
	}
	return r
}

func TestRoutesMergeAlikeInAnyOrder(t *testing.T) {
	recovered := Ballot(Epoch(1).Base() + 1)
	for name, c := range map[string]struct {
		routes [3]TenantRoute
		want   TenantRoute
	}{
		"a cancelled split leaves no child": {[3]TenantRoute{routeWith(1, 1), routeWith(1, 1, -1, -1), routeWith(1, 2)}, routeWith(1, 2)},
		"a late notice unregisters nothing": {[3]TenantRoute{routeWith(1, 1), routeWith(1, 1, -1, -1), routeWith(1, 1, -1, 2)}, routeWith(1, 1, -1, 2)},
		"one entry can come alone":          {[3]TenantRoute{routeWith(3), {Partitions: []PartitionRoute{{Index: 2, Ballot: 5}}}, routeWith(3, 4)}, routeWith(3, 4, 5, -1)},
		"a recovery can undo a split":       {[3]TenantRoute{routeWith(1), routeWith(1, 2), routeWith(recovered)}, routeWith(recovered)},
	} {
		for _, order := range [][3]int{{0, 1, 2}, {0, 2, 1}, {1, 0, 2}, {1, 2, 0}, {2, 0, 1}, {2, 1, 0}} {
			got := TenantRoute{}.Merge(c.routes[order[0]]).Merge(c.routes[order[1]]).Merge(c.routes[order[2]])
			if fmt.Sprint(got) != fmt.Sprint(c.want) {
				t.Errorf("%s, in the order %v: got %v, want %v", name, order, got, c.want)
			}
		}
	}
}

func TestUnregisteredChildFallsBackToItsParent(t *testing.T) {
	route := routeWith(1, 1, 1, 1, 2, -1, -1, -1)
	for hash, want := range map[PartitionHash]PartitionIndex{1: 1, 4: 4, 5: 1, 12: 4, 15: 3} {
		if got, found := route.Owner(hash); !found || got.Index != want {
			t.Errorf("hash %d goes to %+v, want partition %d", hash, got, want)
		}
	}
	if got, found := (TenantRoute{}).Owner(1); found {
		t.Errorf("an empty route gave %+v", got)
	}
}

func TestPartitionCountIsAPowerOfTwoUpToTheMaximum(t *testing.T) {
	for count, valid := range map[PartitionCount]bool{0: false, 1: true, 2: true, 6: false, 256: true, 512: false} {
		if err := count.Check(); (err == nil) != valid {
			t.Errorf("%d: %v", count, err)
		}
	}
}
