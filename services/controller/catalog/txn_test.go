package catalog_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/internal/fixture"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
)

// txnScene is a tenant whose partition is on pageserver 1, at ballot 1.
type txnScene struct {
	*fixture.Cluster
	main schemas.TimelineRef
	ref  schemas.PartitionRef
}

func (s txnScene) begin(ctx context.Context, node schemas.NodeID, ballot schemas.Ballot, session string) (schemas.TxnGrant, error) {
	return s.BeginTxn(ctx, schemas.BeginTxn{Partition: s.ref, Node: node, Ballot: ballot, Session: session})
}

func (s txnScene) mustBegin(t *testing.T, node schemas.NodeID, ballot schemas.Ballot, session string) schemas.TxnGrant {
	t.Helper()
	grant, err := s.begin(t.Context(), node, ballot, session)
	fixture.Must(t, err)
	return grant
}

// commit gives main the txn's number as its LSN.
func (s txnScene) commit(ctx context.Context, node schemas.NodeID, txn schemas.TxnID, key string) (schemas.TxnID, error) {
	grant, err := s.CommitTxn(ctx, schemas.CommitTxn{
		Partition: s.ref, Node: node, Manifest: schemas.ManifestRef{Txn: txn, Key: key, SHA256: "hash"},
		RemoteConsistent: map[schemas.TimelineID]schemas.LSN{s.main.Timeline: schemas.LSN(txn), schemas.NewTimelineID(): 1},
	})
	return grant.Next, err
}

func (s txnScene) expect(t *testing.T, want ...schemas.TxnState) {
	t.Helper()
	txns, err := s.Txns(t.Context(), s.ref.Tenant, 100)
	fixture.Must(t, err)
	if !slices.EqualFunc(txns, want, func(txn schemas.Txn, state schemas.TxnState) bool { return txn.State == state }) {
		t.Fatalf("the txns are %v, want %v", txns, want)
	}
}

func TestTxns(t *testing.T) {
	server := pgtest.Start(t)
	for name, test := range map[string]func(*testing.T, txnScene){
		"a commit whose reply was lost is granted again":   txnLostReply,
		"a restart never gets the txn of its predecessor":  txnRestart,
		"a paused source cannot commit after the cut-over": txnCutOver,
		"concurrent sessions commit one unbroken chain":    txnChain,
	} {
		t.Run(name, func(t *testing.T) {
			cluster := fixture.NewCluster(t, server)
			main := cluster.AddTenant("shop").Ref
			test(t, txnScene{Cluster: cluster, main: main, ref: schemas.PartitionRef{Tenant: main.Tenant}})
		})
	}
}

func txnLostReply(t *testing.T, s txnScene) {
	ctx := t.Context()
	grant := s.mustBegin(t, 1, 1, "a")
	if grant.Txn != 1 || grant.Base != nil || grant.TenantName != "shop" || len(grant.Safekeepers[s.main.Timeline].Nodes) != 3 {
		t.Fatalf("the first grant is %+v", grant)
	}
	s.mustBegin(t, 1, 1, "a")
	for attempt := range 3 {
		if attempt == 2 {
			s.mustBegin(t, 1, 1, "b")
		}
		if next, err := s.commit(ctx, 1, 1, "first"); err != nil || next != 2 {
			t.Fatalf("attempt %d got txn %d, %v", attempt, next, err)
		}
	}
	_, err := s.commit(ctx, 1, 1, "another")
	fixture.Refused(t, err, schemas.CodeConflict, "first")
	s.expect(t, schemas.TxnCommitted, schemas.TxnRejectPending, schemas.TxnOpen)
}

func txnRestart(t *testing.T, s txnScene) {
	ctx := t.Context()
	s.mustBegin(t, 1, 1, "before")
	_, err := s.commit(ctx, 1, 1, "first")
	fixture.Must(t, err)
	if grant := s.mustBegin(t, 1, 1, "after"); grant.Txn != 3 || grant.Base.Key != "first" {
		t.Fatalf("the second session got %+v", grant)
	}
	_, err = s.commit(ctx, 1, 2, "late")
	fixture.Refused(t, err, schemas.CodeStale)
	_, err = s.begin(ctx, 1, 1, "before")
	fixture.Refused(t, err, schemas.CodeStale)

	var lsn int64
	if fixture.Exec(t, s.URL, `SELECT lsn FROM remote_consistent_lsns`, &lsn); lsn != 1 {
		t.Errorf("WAL may be pruned up to %d, but only 1 is committed", lsn)
	}
	fixture.Must(t, s.AcknowledgeTxns(ctx, schemas.AcknowledgeTxns{Partition: s.ref, Node: 1, Through: 3}))
	s.expect(t, schemas.TxnCommitted, schemas.TxnRejectAcknowledged, schemas.TxnOpen)
}

func txnCutOver(t *testing.T, s txnScene) {
	ctx := t.Context()
	s.mustBegin(t, 1, 1, "source")
	move := s.ClaimMove("shop", 2)
	_, err := s.begin(ctx, 2, 1, "target")
	fixture.Refused(t, err, schemas.CodeStale)
	fixture.Must(t, s.CutOver(ctx, move))

	_, err = s.commit(ctx, 1, 1, "late")
	fixture.Refused(t, err, schemas.CodeStale)
	_, err = s.begin(ctx, 1, 2, "source again")
	fixture.Refused(t, err, schemas.CodeStale)
	_, err = s.begin(ctx, 2, 1, "target")
	fixture.Refused(t, err, schemas.CodeStale)
	grant := s.mustBegin(t, 2, 2, "target")
	_, err = s.commit(ctx, 1, grant.Txn, "not its own")
	fixture.Refused(t, err, schemas.CodeStale)

	fixture.Must(t, s.AcknowledgeTxns(ctx, schemas.AcknowledgeTxns{Partition: s.ref, Node: 2, Through: grant.Txn}))
	s.expect(t, schemas.TxnRejectPending, schemas.TxnOpen)
}

// txnChain races sessions against each other and against moves. Each commit that is
// granted must build on the one before it, or a commit has been lost.
func txnChain(t *testing.T, s txnScene) {
	ctx := t.Context()
	var builtOn sync.Map // From a committed txn to the commit that its session started from.
	var sessions sync.WaitGroup
	for worker := range uint64(6) {
		sessions.Go(func() {
			random := rand.New(rand.NewPCG(1, worker))
			for round := range 25 {
				err := s.runSession(ctx, fmt.Sprint(worker, "/", round), 1+random.IntN(4), &builtOn)
				if err != nil && schemas.CodeOf(err) != schemas.CodeStale {
					t.Error(err)
				}
			}
		})
	}
	for i := range 10 {
		move := s.ClaimMove("shop", schemas.NodeID(2-i%2))
		fixture.Must(t, s.CutOver(ctx, move))
		fixture.Must(t, s.Decide(ctx, move))
		fixture.Must(t, s.Release(ctx, move))
	}
	sessions.Wait()
	fixture.Must(t, s.runSession(ctx, "last", 1, &builtOn))

	txns, err := s.Txns(ctx, s.ref.Tenant, 10000)
	fixture.Must(t, err)
	var previous schemas.TxnID
	for _, txn := range txns {
		base, granted := builtOn.Load(txn.ID)
		if granted != (txn.State == schemas.TxnCommitted) || granted && base != previous {
			t.Fatalf("txn %d is %s; granted is %t, on top of %v, after commit %d", txn.ID, txn.State, granted, base, previous)
		}
		if granted {
			previous = txn.ID
		}
	}
}

func (s txnScene) runSession(ctx context.Context, session string, commits int, builtOn *sync.Map) error {
	p, err := s.Partition(ctx, s.ref)
	if err != nil {
		return err
	}
	grant, err := s.begin(ctx, p.Node, p.Ballot, session)
	if err != nil {
		return err
	}
	txn, base := grant.Txn, schemas.TxnID(0)
	if grant.Base != nil {
		base = grant.Base.Txn
	}
	for range commits {
		next, err := s.commit(ctx, p.Node, txn, session)
		if err != nil {
			return err
		}
		if _, twice := builtOn.LoadOrStore(txn, base); twice {
			return fmt.Errorf("txn %d was committed by two sessions", txn)
		}
		txn, base = next, txn
	}
	return nil
}
