package worker

import (
	"fmt"
	"slices"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/storetest"
)

func TestScrub(t *testing.T) {
	r := newRig(t)
	r.withStore(t, "AccountsForEveryObject", scrubAccountsForAll)
	r.withStore(t, "FindsWhatIsMissingOrDamaged", scrubFindsDamage)
	r.withStore(t, "GoesOnPastAnUnreadableIndex", scrubGoesOnPastAnIndex)
	r.withStore(t, "RaisesNoAlarmBesideCommitsAndVacuums", scrubIsOvertaken)
	r.withStore(t, "TakesManyLayersInRounds", scrubTakesRounds)
}

func keysOf(findings schemas.Findings) string {
	var keys []string
	for _, found := range findings.Listed {
		keys = append(keys, found.Key)
	}
	return fmt.Sprint(slices.Sorted(slices.Values(keys)))
}

func scrubAccountsForAll(s *storeRig) {
	s.acknowledge(s.reject(1))
	s.reject(1)
	s.plant(s.folder(s.txn) + "open")
	s.plant(fmt.Sprintf("wal/%s/%s/live", s.ref.Tenant, s.main))
	orphans := []string{
		s.plant(s.folder(1) + "late"), s.plant(s.folder(99) + "future"), s.plant(fmt.Sprintf("tenants/%s/notes", s.ref.Tenant)),
		s.plant(fmt.Sprintf("tenants/%s/0/1/layer", schemas.NewTenantID())), s.plant(fmt.Sprintf("wal/%s/%s/x", s.ref.Tenant, schemas.NewTimelineID())),
	}
	all := s.store.Keys("")
	report, err := s.scrub()
	s.ok(err)
	s.expectKeys(all)
	same(s.t, "whole", report.Objects, int64(len(s.Needs())))
	same(s.t, "orphans", keysOf(report.Orphans), fmt.Sprint(slices.Sorted(slices.Values(orphans))))
	same(s.t, "the garbage and the late orphan", report.Garbage.Objects+1, s.vacuum().Objects)

	for i := range 1500 {
		s.plant(fmt.Sprint(s.folder(1), i))
	}
	report, err = reportOf[schemas.ScrubReport](s, schemas.WorkflowScrub, `{"tenant": "shop"}`)
	s.ok(err)
	same(s.t, "orphans counted and listed", [2]int{int(report.Orphans.Count), len(report.Orphans.Listed)}, [2]int{1503, 100})
}

func scrubFindsDamage(s *storeRig) {
	for _, key := range []string{s.needed("manifest"), s.needed("index_part"), s.needed("__")} {
		whole := s.store.Content(key)
		flipped := slices.Clone(whole)
		flipped[20] ^= 1 // In a layer, this is in a data block.
		for _, content := range [][]byte{nil, {}, whole[:len(whole)-1], append(slices.Clone(whole), 0), flipped} {
			s.store.Set(key, content)
			report, err := s.scrub()
			s.fails(err, key)
			want := [3]string{"[]", "[" + key + "]", "[]"}
			if content == nil {
				want[0], want[1] = want[1], want[0]
			}
			same(s.t, "missing, damaged and orphans", [3]string{keysOf(report.Missing), keysOf(report.Damaged), keysOf(report.Orphans)}, want)
		}
		s.store.Set(key, whole)
	}
	s.failing("GET", s.needed("__"))
	report, err := s.scrub()
	s.fails(err, "could not be checked")
	same(s.t, "missing or damaged while the store throttles", report.Missing.Count+report.Damaged.Count, 0)
}

func scrubGoesOnPastAnIndex(s *storeRig) {
	other := schemas.NewTimelineID()
	_, err := s.commitAs(s.t.Context(), s.writer, storetest.Change{Timeline: other, Add: 1})
	s.ok(err)
	s.vacuum()
	s.store.Set(s.needed(s.main.String()+"/index_part"), nil)
	s.store.Set(s.needed(other.String()+"/00"), nil)
	report, err := s.scrub()
	s.fails(err, "missing (2)")
	same(s.t, "orphans", report.Orphans.Count, 0)
}

func scrubIsOvertaken(s *storeRig) {
	for _, at := range [][2]string{{"GET", "manifest"}, {"GET", "index_part"}, {"GET", "deadlist"}, {"LIST", s.ref.String()}, {"GET", "__"}} {
		s.commit(1, 1)
		s.once(at[0], at[1], func() {
			s.commit(9, 2)
			if err := s.vacuumNow(s.t.Context()); err != nil {
				s.t.Error(err)
			}
			s.commit(1, 1)
		})
		report, err := s.scrub()
		s.ok(err)
		same(s.t, fmt.Sprint("orphans when overtaken at ", at), keysOf(report.Orphans), "[]")
	}
}

func scrubTakesRounds(s *storeRig) {
	s.commit(0, 1100)
	report, err := s.scrub()
	s.ok(err)
	same(s.t, "whole", report.Objects, int64(len(s.Needs())))
	layers := s.Needs() // The index sorts last.
	s.store.Set(layers[len(layers)-2], nil)
	_, err = s.scrub()
	s.fails(err, layers[len(layers)-2])
}
