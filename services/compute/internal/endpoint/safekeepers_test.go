package endpoint

import (
	"syscall"
	"testing"

	"github.com/pgvarve/varve/schemas"
)

func TestNewestRouteReachesTheLiveProposerAndTheOneAfterACrash(t *testing.T) {
	r := newRig(t)
	status := r.start()
	requireNewest := func(term int) {
		t.Helper()
		if got := read(r.quorum, func() schemas.SafekeeperRoute { return r.quorum.terms[term].route }); got.Generation != 5 {
			t.Fatalf("proposer %d has the route %v", term, got)
		}
	}
	for _, generation := range []schemas.Generation{5, 4} {
		r.must(r.SetSafekeepers(schemas.SafekeeperRoute{Generation: generation}))
	}
	requireNewest(0)
	r.must(syscall.Kill(status.PID, syscall.SIGKILL))
	r.awaitState(schemas.EndpointRunning, status.PID)
	requireNewest(1)
}
