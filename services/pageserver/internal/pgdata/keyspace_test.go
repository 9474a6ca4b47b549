package pgdata

import (
	"go/ast"
	"go/parser"
	"go/token"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/pgvarve/varve/schemas"
)

func TestKeyspaceHoldsAllThatIsReadAndNothingDropped(t *testing.T) {
	s := startFresh(t, "max_prepared_transactions=2")
	s.sql("create table kept as select generate_series(1, 1000) n", "create table gone as select generate_series(1, 1000) n")
	s.sql("begin; insert into kept values (0); prepare transaction 'p'")
	s.sync()
	before := s.snapshot(0).Relations
	s.sql("drop table gone")
	s.sync()

	tl := s.timeline
	live, err := Keyspace(t.Context(), tl.store, whole, tl.head, tl.head)
	check(t, err)
	want, kinds := tl.snapshot(0), map[schemas.KeyKind]bool{}
	for key := range tl.store.versions {
		if kinds[key.Kind()] = true; !live.Contains(key) {
			delete(tl.store.versions, key)
		}
	}
	got, exists := tl.snapshot(0), map[schemas.RelTag]bool{}
	for _, file := range want.Relations {
		exists[file.Tag] = true
		tl.pages(file)
	}
	if _, end, err := RecordAt(t.Context(), tl.store, tl.head, tl.head); end != tl.head || !reflect.DeepEqual(got, want) || len(kinds) != int(kindTwoPhase)+1 {
		t.Fatalf("the snapshot or the last record has changed (error: %v), or the test met only the kinds %v", err, kinds)
	}
	dropped := slices.DeleteFunc(before, func(file schemas.RelationFile) bool { return exists[file.Tag] })
	if len(dropped) == 0 || live.Contains(pageKey(dropped[0].Tag, 0)) || live.Contains(sizeKey(dropped[0].Tag)) || live.Contains(recordsKey(chunkOf(tl.origin.Start))) {
		t.Fatalf("the dropped %v, or old records, are kept", dropped)
	}
	if !live.Contains(firstKey(kindTwoPhase + 1)) {
		t.Fatal("a kind that is not known would be dropped")
	}
}

// A kind that Keyspace does not list is kept for ever, which is safe but must be a choice.
func TestKeyspaceListsEveryKind(t *testing.T) {
	listed := map[string]bool{
		"kindSize": true, "kindDirectory": true, "kindCluster": true, "kindRecords": true, "kindRelMap": true, "kindSLRUPage": true, "kindTwoPhase": true,
	}
	paths, err := filepath.Glob("*.go")
	check(t, err)
	for _, path := range paths {
		file, err := parser.ParseFile(token.NewFileSet(), path, nil, parser.SkipObjectResolution)
		check(t, err)
		for node := range ast.Preorder(file) {
			if spec, ok := node.(*ast.ValueSpec); ok && strings.HasPrefix(spec.Names[0].Name, "kind") && !listed[spec.Names[0].Name] {
				t.Errorf("%s declares %s: say in Keyspace which of its keys exist", path, spec.Names[0].Name)
			}
		}
	}
}
