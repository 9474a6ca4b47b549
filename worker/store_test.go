package worker

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"go.temporal.io/sdk/converter"
	"go.temporal.io/sdk/temporal"
	"go.temporal.io/sdk/workflow"

	"github.com/pgvarve/varve/activities"
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/storetest"
)

// storeRig is a rig whose tenant shop has real objects, in a store in memory.
type storeRig struct {
	*rig
	store *storetest.Memory
	ref   schemas.PartitionRef
	main  schemas.TimelineID
	*writer
	runs int // Of the last workflow, which may have continued as new.
}

// writer is a session of a pageserver.
type writer struct {
	*storetest.Session
	node schemas.NodeID
	txn  schemas.TxnID
}

// withStore runs a case that starts with three commits: the second and third each replace a layer.
func (r *rig) withStore(t *testing.T, name string, test func(*storeRig)) {
	r.do(t, name, func(r *rig) {
		s := &storeRig{rig: r}
		s.useStore(&storetest.Memory{})
		r.ok(r.db.QueryRow(r.t.Context(), `SELECT tenant_id, id FROM timelines`).Scan(&s.ref.Tenant, &s.main))
		s.restart()
		s.commit(0, 3)
		s.commit(1, 1)
		s.commit(1, 1)
		test(s)
	})
}

func (s *storeRig) useStore(store *storetest.Memory) {
	s.store = store
	s.options = []activities.Option{activities.WithStore(store)}
}

// load begins a session on the pageserver that holds the partition.
func (s *storeRig) load(ctx context.Context) (*writer, *schemas.ManifestRef, error) {
	p, err := s.catalog.Partition(ctx, s.ref)
	if err != nil {
		return nil, nil, err
	}
	grant, err := s.catalog.BeginTxn(ctx, schemas.BeginTxn{Partition: s.ref, Node: p.Node, Ballot: p.Ballot, Session: rand.Text()})
	if err != nil {
		return nil, nil, err
	}
	session, err := storetest.Load(ctx, s.store, s.ref, grant.Base)
	return &writer{Session: session, node: p.Node, txn: grant.Txn}, grant.Base, err
}

func (s *storeRig) restart() {
	var err error
	s.writer, _, err = s.load(s.t.Context())
	s.ok(err)
}

func (s *storeRig) commitAs(ctx context.Context, w *writer, change storetest.Change) (schemas.CommitTxn, error) {
	request, err := w.Upload(ctx, w.txn, change)
	if err != nil {
		return request, err
	}
	request.Node = w.node
	grant, err := s.catalog.CommitTxn(ctx, request)
	if err == nil {
		w.Granted()
		w.txn = grant.Next
	}
	return request, err
}

// commit changes the layers of main. A store's hook may call it.
func (s *storeRig) commit(drop, add int) schemas.CommitTxn {
	request, err := s.commitAs(s.t.Context(), s.writer, storetest.Change{Timeline: s.main, Drop: drop, Add: add})
	if err != nil {
		s.t.Error(err)
	}
	return request
}

// reject uploads layers under the open txn, restarts, and returns that txn.
func (s *storeRig) reject(layers int) schemas.TxnID {
	txn := s.txn
	_, err := s.Upload(s.t.Context(), txn, storetest.Change{Timeline: s.main, Drop: 1, Add: layers})
	s.ok(err)
	s.restart()
	s.commit(0, 0)
	return txn
}

func (s *storeRig) acknowledge(through schemas.TxnID) {
	s.ok(s.catalog.AcknowledgeTxns(s.t.Context(), schemas.AcknowledgeTxns{Partition: s.ref, Node: s.writer.node, Through: through}))
}

func (s *storeRig) folder(txn schemas.TxnID) string { return fmt.Sprintf("tenants/%s/%d/", s.ref, txn) }

// needed returns one of the keys that the newest commit names.
func (s *storeRig) needed(part string) string {
	keys := s.Needs()
	return keys[slices.IndexFunc(keys, func(key string) bool { return strings.Contains(key, part) })]
}

// plant writes an object, and returns its key.
func (s *storeRig) plant(key string) string {
	s.store.Set(key, []byte("planted"))
	return key
}

func (s *storeRig) tally() (all schemas.Tally) {
	for _, key := range s.store.Keys("") {
		all.Add(schemas.Tally{Objects: 1, Bytes: int64(len(s.store.Content(key)))})
	}
	return all
}

// expectKeys requires that the store holds exactly these.
func (s *storeRig) expectKeys(lists ...[]string) {
	s.t.Helper()
	got, want := s.store.Keys(""), slices.Compact(slices.Sorted(slices.Values(slices.Concat(lists...))))
	without := func(a, b []string) []string {
		return slices.DeleteFunc(slices.Clone(a), func(key string) bool { return slices.Contains(b, key) })
	}
	if !slices.Equal(got, want) {
		s.t.Fatalf("the store lacks %q, and should not hold %q", without(want, got), without(got, want))
	}
}

// reportOf runs a workflow through all its runs, and returns its report, also if it fails.
func reportOf[T any](s *storeRig, name schemas.WorkflowName, input string) (report T, err error) {
	s.t.Helper()
	err = s.start(name, input)
	for s.runs = 1; workflow.IsContinueAsNewError(err); s.runs++ {
		next, _ := errors.AsType[*workflow.ContinueAsNewError](err)
		var first, second json.RawMessage
		s.ok(converter.GetDefaultDataConverter().FromPayloads(next.Input, &first, &second))
		err = s.start(name, string(first), second)
	}
	if failure, ok := errors.AsType[*temporal.ApplicationError](err); ok && failure.HasDetails() {
		s.ok(failure.Details(&report))
	} else if err == nil {
		s.ok(s.env.GetWorkflowResult(&report))
	}
	return report, err
}

func (s *storeRig) tryVacuum() (schemas.VacuumReport, error) {
	return reportOf[schemas.VacuumReport](s, schemas.WorkflowVacuum, `{}`)
}

func (s *storeRig) vacuum() schemas.VacuumReport {
	s.t.Helper()
	report, err := s.tryVacuum()
	s.ok(err)
	return report
}

func (s *storeRig) scrub() (schemas.ScrubReport, error) {
	return reportOf[schemas.ScrubReport](s, schemas.WorkflowScrub, `{}`)
}

// vacuumNow runs one round with no workflow, as an attempt that Temporal has given up on does.
func (s *storeRig) vacuumNow(ctx context.Context) error {
	round := activities.VacuumRound{}
	round.Partition.Ref, round.Partition.Last = s.ref, true
	done, err := activities.New(s.catalog, "token", s.options...).VacuumPartition(ctx, round)
	if err == nil && done.Report.Problems.Count > 0 {
		return fmt.Errorf("vacuum has problems: %v", done.Report.Problems)
	}
	return err
}

// once calls act before the first request that matches. Its own requests pass.
func (s *storeRig) once(verb, part string, act func()) {
	first := make(chan struct{}, 1)
	first <- struct{}{}
	s.store.On(func(v, key string) error {
		if v == verb && strings.Contains(key, part) {
			select {
			case <-first:
				act()
			default:
			}
		}
		return nil
	})
	s.t.Cleanup(func() {
		if len(first) > 0 {
			s.t.Errorf("there was no %s of %s", verb, part)
		}
	})
}

func same[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}
