package recovery

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/controller/internal/fixture"
	pageserver "github.com/pgvarve/varve/services/pageserver/client"
	safekeeper "github.com/pgvarve/varve/services/safekeeper/client"
)

type (
	timelines map[schemas.TimelineID]pageserver.SealedTimeline
	folders   map[schemas.PartitionIndex]Folder
)

func root(consistent schemas.LSN) pageserver.SealedTimeline {
	return pageserver.SealedTimeline{Name: "main", Origin: schemas.LogOrigin{Start: 1}, Consistent: consistent}
}

// child was made at the second that its start names.
func child(name string, parent schemas.TimelineID, start, consistent schemas.LSN) pageserver.SealedTimeline {
	return pageserver.SealedTimeline{
		Name: name, Parent: &parent, Origin: schemas.LogOrigin{Start: start}, Consistent: consistent,
		Record: schemas.BranchRecord{CreatedAt: time.Unix(int64(start), 0)},
	}
}

func heir(parent schemas.TimelineID, start schemas.LSN) pageserver.SealedTimeline {
	l := child("main", parent, start, start)
	l.Record.Heir = true
	return l
}

func whole(txn schemas.TxnID, count schemas.PartitionCount, held timelines, deleted ...schemas.TimelineID) Folder {
	return Folder{Whole: &pageserver.Sealed{Txn: txn, Count: count, Timelines: held, Deleted: deleted}}
}

// outline gives each partition's txn, and each timeline's name and lowest LSN.
func outline(p Plan) string {
	var words []string
	for _, source := range p.Sources {
		words = append(words, fmt.Sprint(source.Txn))
	}
	for _, l := range p.Timelines {
		if l.Retired() {
			l.Name = fmt.Sprint("(for ", l.Heir[0], ")")
		}
		words = append(words, fmt.Sprintf("%s@%d", l.Name, uint64(l.Uploaded)))
	}
	return strings.Join(words, " ")
}

func TestPartitionsAreMadeOneTenant(t *testing.T) {
	for name, c := range map[string]struct {
		folders    folders
		want, note string
	}{
		"at different LSNs": {folders{
			0: whole(1, 2, timelines{mainID: root(50), devID: child("dev", mainID, 20, 25)}),
			1: whole(2, 2, timelines{mainID: root(30), devID: child("dev", mainID, 20, 90)}),
		}, "1 2 main@30 dev@25", ""},
		"a branch that only some have, with its child": {folders{
			0: whole(1, 2, timelines{mainID: root(50), devID: child("dev", mainID, 20, 25), fixID: child("fix", devID, 22, 22)}),
			1: whole(2, 2, timelines{mainID: root(30)}),
		}, "1 2 main@30", "branch dev (" + devID.String() + ") is left out: partition 1 lacks it"},
		"a branch that only some have deleted": {folders{
			0: whole(1, 2, timelines{mainID: root(50)}, devID),
			1: whole(2, 2, timelines{mainID: root(50), devID: child("dev", mainID, 20, 25)}),
		}, "1 2 main@50", ""},
		"a branch point that its parent had not uploaded": {folders{
			0: whole(1, 2, timelines{mainID: root(50), devID: child("dev", mainID, 40, 45), fixID: child("fix", devID, 42, 42)}),
			1: whole(2, 2, timelines{mainID: root(30), devID: child("dev", mainID, 40, 45), fixID: child("fix", devID, 42, 42)}),
		}, "1 2 main@30", "its parent was not uploaded as far as its start"},
		"two starts of one branch": {folders{
			0: whole(1, 2, timelines{mainID: root(50), devID: child("dev", mainID, 20, 25)}),
			1: whole(2, 2, timelines{mainID: root(50), devID: child("dev", mainID, 21, 25)}),
		}, "1 2 main@50", "disagree"},
		"a reset that only some have named": {folders{
			0: whole(1, 2, timelines{mainID: root(50), devID: child("old", mainID, 20, 25), fixID: child("dev", mainID, 30, 30)}),
			1: whole(2, 2, timelines{mainID: root(50), devID: child("dev", mainID, 20, 25), fixID: child("old", mainID, 30, 30)}),
		}, "1 2 main@50 old@25 dev@30", ""},
		"one name twice": {folders{
			0: whole(1, 1, timelines{mainID: root(50), devID: child("dev", mainID, 20, 25), fixID: child("dev", mainID, 30, 30)}),
		}, "1 main@50 dev-02000000@25 dev@30", "two branches were named dev"},
		"heirs of earlier recoveries": {folders{
			0: whole(1, 1, timelines{mainID: root(50), devID: heir(mainID, 40), fixID: heir(devID, 40)}),
		}, "1 (for 3)@50 (for 3)@40 main@40", ""},
		"a split that one parent has not stored": {folders{
			0: whole(1, 4, timelines{mainID: root(50)}), 1: whole(2, 2, timelines{mainID: root(40)}), 2: whole(3, 4, timelines{mainID: root(45)}),
		}, "1 2 3 2 main@40", ""},
		"a split that the first parent has not stored": {folders{
			0: whole(1, 2, timelines{mainID: root(50)}), 1: whole(2, 4, timelines{mainID: root(40)}), 3: whole(4, 4, timelines{mainID: root(35)}),
		}, "1 2 1 4 main@35", ""},
		"a child that has committed before its parent": {folders{
			0: whole(1, 1, timelines{mainID: root(50)}), 1: whole(2, 2, timelines{mainID: root(10)}),
		}, "1 2 main@10", ""},
	} {
		t.Run(name, func(t *testing.T) {
			plan, err := Survey{Folders: c.folders}.Plan()
			must(t, err)
			notes := strings.Join(plan.Notes, "\n")
			if got := outline(plan); got != c.want || !strings.Contains(notes, c.note) || c.note == "" && notes != "" {
				t.Errorf("got %s, want %s and %q; notes: %s", got, c.want, c.note, notes)
			}
		})
	}
}

func TestTenantWithPagesMissingIsRefused(t *testing.T) {
	for words, broken := range map[string]folders{
		"partition 1 has no manifest":           {0: whole(1, 2, timelines{mainID: root(50)})},
		"partition 0 has no manifest":           {1: whole(1, 2, timelines{mainID: root(50)})},
		"no branch that all its partitions":     {0: whole(1, 2, timelines{mainID: root(50)}), 1: whole(1, 2, nil)},
		"claims that there are 3":               {0: whole(1, 3, timelines{mainID: root(50)})},
		"no txn of partition 0 is whole; in th": {0: {Passed: []pageserver.PassedOver{{Txn: 4, Fault: fmt.Errorf("gone")}}}},
	} {
		_, err := Survey{Folders: broken}.Plan()
		fixture.Refused(t, err, schemas.CodeBroken, words)
	}
}

func TestHoldsComeOnlyFromForebears(t *testing.T) {
	needing := func(owners ...int) timelines {
		l := root(50)
		for _, owner := range owners {
			l.Keys = append(l.Keys, fmt.Sprintf("tenants/%s/%d/1/layer", theTenant, owner))
		}
		return timelines{mainID: l}
	}
	plan, err := Survey{Folders: folders{
		0: whole(1, 4, needing(0)), 1: whole(1, 4, needing(1)), 2: whole(1, 4, needing(1, 2)), 3: whole(1, 4, needing(0, 1, 3)),
	}}.Plan()
	must(t, err)
	for index, want := range map[schemas.PartitionIndex]string{0: "[]", 1: "[]", 3: "[0 1]"} {
		if got, err := plan.owners(index); fmt.Sprint(got) != want || err != nil {
			t.Errorf("partition %d holds objects of %v, want %s (error: %v)", index, got, want, err)
		}
	}
	_, err = plan.owners(2)
	fixture.Refused(t, err, schemas.CodeBroken, "partition 2 needs")
}

func TestLogIsGivenUpOnlyWithProof(t *testing.T) {
	type (
		ids     = []schemas.NodeID
		answers = map[schemas.NodeID]Answer
	)
	holds := func(generation schemas.Generation, members, next ids) Answer {
		return Answer{Copy: &safekeeper.Status{Configuration: schemas.Configuration{Generation: generation, Members: members, NewMembers: next}}}
	}
	first, joint, moved := holds(1, ids{1, 2, 3}, nil), holds(2, ids{1, 2, 3}, ids{1, 4, 5}), holds(3, ids{1, 4, 5}, nil)
	pruned, foreign, empty := holds(1, ids{1, 2, 3}, nil), holds(1, ids{1, 2, 3}, nil), Answer{}
	pruned.Copy.OldestLSN, foreign.Copy.Origin.SystemID = 101, 9
	for name, c := range map[string]struct {
		poll Poll
		want string
	}{
		"a quorum, and one silent":        {Poll{answers{1: first, 2: first}, ids{3}}, "quorum"},
		"a quorum, and one empty":         {Poll{answers{1: first, 2: first, 3: empty}, nil}, "quorum"},
		"a quorum that has pruned":        {Poll{answers{1: pruned, 2: first, 3: first}, nil}, "pruned"},
		"a minority, and one not started": {Poll{answers{1: first, 2: empty}, nil}, "safekeepers [3] may hold"},
		"a minority, and two empty":       {Poll{answers{1: first, 2: empty, 3: empty}, nil}, "gone"},
		"another cluster's copy":          {Poll{answers{1: first, 2: foreign, 3: empty}, nil}, "gone"},
		"all empty":                       {Poll{answers{1: empty, 2: empty, 3: empty}, nil}, "gone"},
		"empty, but no members":           {Poll{answers{4: empty, 5: empty, 6: empty}, nil}, "safekeepers [1 2 3] may hold"},
		"empty, but another is silent":    {Poll{answers{1: empty, 2: empty, 3: empty}, ids{4}}, "safekeepers [4] may hold"},
		"moved away":                      {Poll{answers{1: {Tombstone: 3}, 2: empty, 3: empty}, nil}, "moved to safekeepers"},
		"joint, with both majorities":     {Poll{answers{1: joint, 2: first, 4: joint}, nil}, "quorum"},
		"joint, with the old majority":    {Poll{answers{1: joint, 2: first, 3: first}, nil}, "safekeepers [4 5] may hold"},
		"an old quorum of stale copies":   {Poll{answers{1: empty, 2: joint, 3: joint, 4: moved}, ids{5}}, "safekeepers [5] may hold"},
		"the newest quorum":               {Poll{answers{2: joint, 4: moved, 5: moved}, nil}, "quorum"},
	} {
		v := c.poll.Judge(catalog.SalvagedTimeline{Uploaded: 100, Record: schemas.BranchRecord{Safekeepers: ids{1, 2, 3}}})
		got := v.Doubt()
		switch {
		case v.Pruned:
			got = "pruned"
		case v.Quorum:
			got = "quorum"
		case got == "":
			got = "gone"
		}
		if !strings.Contains(got, c.want) {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}
