package recovery

import (
	"bytes"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/internal/fixture"
	"github.com/pgvarve/varve/services/pageserver/storetest"
)

var (
	must      = fixture.Must
	theTenant = schemas.TenantID{1}
	mainID    = schemas.TimelineID{1}
	devID     = schemas.TimelineID{2}
	fixID     = schemas.TimelineID{3}
)

// bucket holds one tenant, whose main is at LSN 1000 + n in txn n.
type bucket struct {
	*testing.T
	storetest.Memory
}

func (b *bucket) seal(txn, base schemas.TxnID, more ...storetest.Timeline) schemas.ManifestRef {
	main := storetest.Timeline{ID: mainID, Name: "main", Origin: schemas.LogOrigin{Start: 1000}, Consistent: 1000 + schemas.LSN(txn)}
	ref, err := storetest.Described{
		Partition: schemas.PartitionRef{Tenant: theTenant}, Txn: txn, Base: base, Name: "shop", Timelines: append(more, main),
	}.Seal(b.Context(), &b.Memory)
	must(b.T, err)
	return ref
}

func (b *bucket) key(txn schemas.TxnID, part string) string {
	keys := b.Keys(fmt.Sprintf("tenants/%s/0/%d/", theTenant, txn))
	return keys[slices.IndexFunc(keys, func(key string) bool { return strings.Contains(key, part) })]
}

func (b *bucket) spoil(txn schemas.TxnID, part string, change func([]byte) []byte) {
	key := b.key(txn, part)
	b.Set(key, change(b.Content(key)))
}

func (b *bucket) plan() (Plan, error) {
	survey, err := SurveyTenant(b.Context(), &b.Memory, theTenant, 1, io.Discard)
	if err != nil {
		return Plan{}, err
	}
	return survey.Plan()
}

func remove([]byte) []byte          { return nil }
func shorten(content []byte) []byte { return content[1:] }
func flip(content []byte) []byte    { content[len(content)/2] ^= 1; return content }

// Txn 9 is the parent's last before the split, and 12 the child's first.
func TestChildCountsUnlessARecoveryHasLeftItsPagesWithItsParent(t *testing.T) {
	recovered := schemas.TxnID(schemas.Epoch(1).Base() + 1)
	for name, c := range map[string]struct {
		txn   schemas.TxnID
		count schemas.PartitionCount
		want  string
	}{
		"the parent has yet to commit":        {10, 1, "10 12 main@1012"},
		"a recovery died between the two":     {recovered, 2, fmt.Sprint(recovered, " 12 main@1012")},
		"it landed after a recovery's survey": {recovered, 1, fmt.Sprint(recovered, " main@5000")},
	} {
		t.Run(name, func(t *testing.T) {
			b := &bucket{T: t}
			seal := func(index schemas.PartitionIndex, count schemas.PartitionCount, txn schemas.TxnID, consistent schemas.LSN) {
				_, err := storetest.Described{
					Partition: schemas.PartitionRef{Tenant: theTenant, Index: index}, Count: count, Txn: txn, Base: 9, Name: "shop",
					Timelines: []storetest.Timeline{{ID: mainID, Name: "main", Origin: schemas.LogOrigin{Start: 1000}, Consistent: consistent}},
				}.Seal(t.Context(), &b.Memory)
				must(t, err)
			}
			seal(0, c.count, c.txn, 5000)
			seal(1, 2, 12, 1012)
			survey, err := SurveyTenant(t.Context(), &b.Memory, theTenant, 2, io.Discard)
			must(t, err)
			plan, err := survey.Plan()
			must(t, err)
			if got := outline(plan); got != c.want {
				t.Errorf("got %s, want %s", got, c.want)
			}
		})
	}
}

func TestNewestWholeTxnIsTaken(t *testing.T) {
	for name, c := range map[string]struct {
		then func(*bucket)
		want schemas.TxnID
		note string
	}{
		"in numeric order":            {func(b *bucket) { b.seal(10, 9) }, 10, ""},
		"not one that is not sealed":  {func(b *bucket) { b.seal(10, 9); b.spoil(10, "manifest", remove) }, 9, ""},
		"not a zombie's":              {func(b *bucket) { b.seal(11, 9); b.seal(10, 9) }, 11, ""},
		"nor if its successor is hit": {func(b *bucket) { b.seal(10, 9); b.seal(11, 9); b.spoil(11, "__", remove) }, 9, "txn 11 is not whole"},
		"not an attempt of this one":  {func(b *bucket) { b.seal(schemas.TxnID(schemas.Epoch(1).Base()+1), 9) }, 9, ""},
		"a missing layer":             {func(b *bucket) { b.spoil(9, "__", remove) }, 8, "it is missing"},
		"a short layer":               {func(b *bucket) { b.spoil(9, "__", shorten) }, 8, "bytes, not"},
		"a damaged layer":             {func(b *bucket) { b.spoil(9, "__", flip) }, 8, "damaged"},
		"a missing index":             {func(b *bucket) { b.spoil(9, "index", remove) }, 8, "has no object"},
		"a damaged index":             {func(b *bucket) { b.spoil(9, "index", flip) }, 8, "not what was committed"},
		"a damaged manifest":          {func(b *bucket) { b.spoil(9, "manifest", flip) }, 8, "txn 9 is not whole"},
		"a branch that is lost with its txn": {func(b *bucket) {
			b.seal(10, 9, storetest.Timeline{ID: devID, Parent: mainID, Origin: schemas.LogOrigin{Start: 1005}, Consistent: 1005})
			b.spoil(10, "__", remove)
		}, 9, devID.String() + " is lost"},
	} {
		t.Run(name, func(t *testing.T) {
			b := &bucket{T: t}
			b.seal(8, 7)
			b.seal(9, 8)
			c.then(b)
			plan, err := b.plan()
			must(t, err)
			notes := strings.Join(plan.Notes, "\n")
			if got := plan.Sources[0].Txn; got != c.want || !strings.Contains(notes, c.note) || c.note == "" && notes != "" {
				t.Errorf("took txn %d, want %d and %q; notes: %s", got, c.want, c.note, notes)
			}
		})
	}
}

func TestTxnThatWasSealedAgainCountsAsItsLastManifest(t *testing.T) {
	for range 8 { // Keys are numbered at random.
		b := &bucket{T: t}
		b.seal(9, 8)
		b.seal(9, 8, storetest.Timeline{ID: devID, Name: "dev", Parent: mainID, Origin: schemas.LogOrigin{Start: 1005}, Consistent: 1005})
		if plan, err := b.plan(); err != nil || len(plan.Timelines) != 2 {
			t.Fatalf("got %+v, %v", plan.Timelines, err)
		}
	}
}

func TestStoreErrorIsNeverTakenForAbsence(t *testing.T) {
	for _, code := range []schemas.Code{schemas.CodeUnavailable, schemas.CodeUnauthorized, schemas.CodeInternal} {
		for _, request := range []string{"LIST tenants", "GET /9/manifest", "GET /9/timelines/" + mainID.String() + "/index", "GET __"} {
			b := &bucket{T: t}
			b.seal(8, 7)
			b.seal(9, 8)
			verb, part, _ := strings.Cut(request, " ")
			b.On(func(v, key string) error {
				if v == verb && strings.Contains(key, part) && !strings.Contains(key, "/8/") {
					return schemas.Errorf(code, "refused")
				}
				return nil
			})
			_, err := b.plan()
			fixture.Refused(t, err, code, "refused")
		}
	}
}

func TestManifestOfALaterReleaseIsNotPassedOver(t *testing.T) {
	b := &bucket{T: t}
	b.seal(8, 7)
	b.seal(9, 8)
	b.spoil(9, "manifest", func(raw []byte) []byte { return bytes.Replace(raw, []byte(`"version":1`), []byte(`"version":2`), 1) })
	_, err := b.plan()
	fixture.Refused(t, err, schemas.CodeConflict, "upgrade Varve")
}

func TestEpochOutranksEveryTxnAndFitsJSON(t *testing.T) {
	b := &bucket{T: t}
	next := func(txn int64) (schemas.Epoch, error) {
		b.Set(fmt.Sprintf("tenants/%s/0/%d/timelines/a/layer.1", schemas.NewTenantID(), txn), []byte{0})
		census, err := TakeCensus(t.Context(), &b.Memory, func(string) {})
		must(t, err)
		return census.NextEpoch()
	}
	for _, epoch := range []schemas.Epoch{0, 1, 7, schemas.MaxEpoch - 1} {
		if got, err := next(epoch.Base() + 5); got != epoch+1 || (got+1).Base() > 1<<53 || err != nil {
			t.Errorf("after epoch %d comes %d, %v", epoch, got, err)
		}
	}
	_, err := next(schemas.MaxEpoch.Base())
	fixture.Refused(t, err, schemas.CodeBroken, "no epoch")
}
