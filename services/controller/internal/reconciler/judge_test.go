package reconciler

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

// trial runs a judge on a made-up clock. Its nodes are named as p1, s2 and c1.
type trial struct {
	*testing.T
	judge *judge
	now   time.Time
	nodes []catalog.Liveness
	doubt doubt
}

func newTrial(t *testing.T, pageservers, safekeepers int) *trial {
	tr := &trial{T: t, judge: &judge{detection: DefaultDetection}, now: time.Unix(1e9, 0)}
	for i, count := range []int{pageservers, safekeepers, 1} {
		for id := range count {
			var node catalog.Liveness
			node.Role = []schemas.Role{schemas.RolePageserver, schemas.RoleSafekeeper, schemas.RoleCompute}[i]
			node.ID, node.Availability = schemas.NodeID(id+1), schemas.Active
			tr.nodes = append(tr.nodes, node)
		}
	}
	return tr
}

func nameOf(node catalog.Liveness) string { return fmt.Sprintf("%.1s%d", node.Role, node.ID) }

// pass lets seconds go by, in which all nodes answer but those whose names start with one of silent.
func (tr *trial) pass(seconds float64, silent ...string) *trial {
	pause := beatPause(tr.judge.detection)
	for range int(seconds / pause.Seconds()) {
		tr.now = tr.now.Add(pause)
		var changes []catalog.Liveness
		changes, tr.doubt = tr.judge.review(tr.now, tr.nodes)
		for i, node := range tr.nodes {
			if at := slices.IndexFunc(changes, func(c catalog.Liveness) bool { return startOf(c) == startOf(node) }); at >= 0 {
				tr.nodes[i] = changes[at]
			}
			if !slices.ContainsFunc(silent, func(prefix string) bool { return strings.HasPrefix(nameOf(node), prefix) }) {
				tr.judge.hear(startOf(node), tr.now)
			}
		}
	}
	return tr
}

// expect lists the nodes that are offline, with a "!" if they are lost.
func (tr *trial) expect(doubt doubt, want string) {
	tr.Helper()
	var got []string
	for _, node := range tr.nodes {
		if node.Availability == schemas.Offline {
			got = append(got, nameOf(node)+map[bool]string{true: "!"}[node.Lost])
		}
	}
	if strings.Join(got, " ") != want || tr.doubt != doubt {
		tr.Fatalf("got %q with the doubt %q, want %q with %q", got, tr.doubt, want, doubt)
	}
}

func TestOneNodeIsLostAtTheDetectionTimeInAClusterOfAnySize(t *testing.T) {
	for _, size := range [][2]int{{1, 0}, {1, 1}, {2, 0}, {2, 3}, {3, 4}, {100, 9}} {
		tr := newTrial(t, size[0], size[1]).pass(1)
		last := fmt.Sprint("p", size[0])
		tr.pass(4.75, last).expect(noDoubt, "")
		tr.pass(0.25, last).expect(noDoubt, last+"!")
		tr.pass(0.5).expect(noDoubt, "")
	}
}

func TestNodesThatDieInTurnAreEachLost(t *testing.T) {
	tr := newTrial(t, 3, 4).pass(1)
	tr.pass(5, "p1").expect(noDoubt, "p1!")
	tr.pass(5, "p1", "p2").expect(noDoubt, "p1! p2!")
}

func TestControllerSuspectsItselfWhileMostNodesAreSilent(t *testing.T) {
	tr := newTrial(t, 3, 4).pass(1)
	tr.pass(2, "p1") // They need not go at the very same moment.
	tr.pass(600, "p1", "s1", "s2", "s3").expect(doubtNodes, "p1 s1 s2 s3")

	// Nor do they come back at the same moment.
	tr.pass(4, "p1").expect(noDoubt, "p1")
	tr.pass(1.5, "p1").expect(noDoubt, "p1!")
}

func TestSilenceOfMostPageserversIsBelievedOnlyAfterAWhile(t *testing.T) {
	tr := newTrial(t, 3, 4).pass(1)
	tr.pass(60, "p1", "p2").expect(doubtPageservers, "p1 p2")
	tr.pass(8, "p1", "p2").expect(noDoubt, "p1! p2!")

	tr.pass(1)
	tr.pass(600, "p").expect(doubtNodes, "p1 p2 p3")
	tr.pass(10, "p1", "p2").expect(doubtPageservers, "p1 p2") // The first to wake is not given everything.
}

func TestSilenceDuringAPauseOfTheControllerDoesNotCount(t *testing.T) {
	tr := newTrial(t, 3, 4).pass(1)
	tr.pass(4, "p1")
	tr.now = tr.now.Add(time.Minute)
	tr.pass(5, "p1").expect(doubtPause, "")
	tr.pass(0.25, "p1").expect(noDoubt, "p1!")
}

func TestClusterMayStartSlowly(t *testing.T) {
	tr := newTrial(t, 3, 4)
	tr.pass(10, "p", "s", "c").expect(doubtNodes, "p1 p2 p3 s1 s2 s3 s4 c1")
	tr.pass(19, "p1").expect(noDoubt, "p1")
	tr.pass(2, "p1").expect(noDoubt, "p1!")
}

func TestRestartedNodeIsNotBlamedForItsEarlierSilence(t *testing.T) {
	tr := newTrial(t, 3, 4).pass(1)
	tr.pass(4, "p1")
	tr.nodes[0].At = tr.now
	tr.pass(5, "p1").expect(noDoubt, "")
	tr.pass(0.25, "p1").expect(noDoubt, "p1!")
}

func TestDecommissionedNodesAreNoCauseForDoubt(t *testing.T) {
	tr := newTrial(t, 3, 0).pass(1)
	tr.nodes[2].Policy = schemas.PolicyDecommissioned
	tr.pass(0.25).expect(noDoubt, "p3!") // Whatever answers at its address.
	tr.pass(5, "p1", "p3").expect(noDoubt, "p1! p3!")
}
