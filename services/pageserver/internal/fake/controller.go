// Package fake stands in for a pageserver's neighbours in tests.
package fake

import (
	"context"
	"fmt"
	"net"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/pgvarve/varve/schemas"
)

var errDown = schemas.Errorf(schemas.CodeUnavailable, "it is down")

// Eventually waits until holds returns true.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// Route is the safekeepers of every timeline.
var Route = schemas.SafekeeperRoute{Generation: 1, Nodes: []schemas.Node{{ID: 1}}}

// Catalog is what a Controller knows of its one partition.
type Catalog struct {
	Down        bool
	Refused     bool // No connection can be made, so calls certainly take no effect.
	LoseReplies bool // Commits take effect, but their callers get an error.
	Node        schemas.NodeID
	Ballot      schemas.Ballot
	Txns        []Txn // Txn n is at n-1.
	Commits     []schemas.CommitTxn
	CommitCalls int
	Floors      map[schemas.TimelineID]schemas.LSN // For every grant. Replace it, and never change it.
	Calls       int                                // Of every kind.
	Safekeepers schemas.SafekeeperRoute            // Of every timeline. Zero stands for Route.
}

// Txn is a txn's record.
type Txn struct {
	Node    schemas.NodeID
	Session string
	State   schemas.TxnState
	Ballot  schemas.Ballot
}

// Controller grants the txns of one partition, by the catalog's rules.
type Controller struct {
	mu      sync.Mutex
	catalog Catalog
}

// With reads or changes the catalog.
func (c *Controller) With(use func(*Catalog)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	use(&c.catalog)
}

// Read returns one fact of the catalog.
func Read[T any](c *Controller, read func(*Catalog) T) (fact T) {
	c.With(func(catalog *Catalog) { fact = read(catalog) })
	return fact
}

// Move gives the partition to node, at the next ballot, and dooms the open txn.
func (c *Controller) Move(node schemas.NodeID) schemas.Ballot {
	return Read(c, func(k *Catalog) schemas.Ballot {
		k.rejectOpen()
		k.Node, k.Ballot = node, k.Ballot+1
		return k.Ballot
	})
}

func (k *Catalog) rejectOpen() {
	if n := len(k.Txns); n > 0 && k.Txns[n-1].State == schemas.TxnOpen {
		k.Txns[n-1].State = schemas.TxnRejectPending
	}
}

// BeginTxn implements partition.Controller.
func (c *Controller) BeginTxn(_ context.Context, in schemas.BeginTxn) (grant schemas.TxnGrant, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	k := &c.catalog
	if err := k.reach(); err != nil {
		return grant, err
	}
	if in.Node != k.Node || in.Ballot != k.Ballot {
		return grant, schemas.Errorf(schemas.CodeStale, "node %d holds the partition at ballot %d", k.Node, k.Ballot)
	}
	if n := len(k.Txns); n == 0 || k.Txns[n-1].Session != in.Session {
		if slices.ContainsFunc(k.Txns, func(txn Txn) bool { return txn.Session == in.Session }) {
			return grant, schemas.Errorf(schemas.CodeStale, "the partition has been loaded again")
		}
		k.rejectOpen()
		k.Txns = append(k.Txns, Txn{in.Node, in.Session, schemas.TxnOpen, k.Ballot})
	}
	grant = schemas.TxnGrant{Txn: schemas.TxnID(len(k.Txns)), TenantName: "shop", Floors: k.Floors, Safekeepers: map[schemas.TimelineID]schemas.SafekeeperRoute{}}
	if n := len(k.Commits); n > 0 {
		grant.Base = new(k.Commits[n-1].Manifest)
		for id := range k.Commits[n-1].RemoteConsistent {
			grant.Safekeepers[id] = k.route()
		}
	}
	return grant, nil
}

// CommitTxn implements partition.Controller.
func (c *Controller) CommitTxn(_ context.Context, in schemas.CommitTxn) (grant schemas.CommitGrant, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	k := &c.catalog
	k.CommitCalls++
	if err := k.reach(); err != nil {
		return grant, err
	}
	switch txn := &k.Txns[in.Manifest.Txn-1]; {
	case txn.State == schemas.TxnOpen:
		txn.State = schemas.TxnCommitted
		k.Commits, k.Txns = append(k.Commits, in), append(k.Txns, Txn{txn.Node, txn.Session, schemas.TxnOpen, txn.Ballot})
	case txn.State != schemas.TxnCommitted || !k.committed(in.Manifest):
		return grant, schemas.Errorf(schemas.CodeStale, "a later txn has started")
	}
	if k.LoseReplies {
		return grant, errDown
	}
	return schemas.CommitGrant{Next: in.Manifest.Txn + 1, Floors: k.Floors}, nil
}

func (k *Catalog) committed(manifest schemas.ManifestRef) bool {
	for _, commit := range k.Commits {
		if commit.Manifest == manifest {
			return true
		}
	}
	return false
}

// AcknowledgeTxns implements partition.Controller.
func (c *Controller) AcknowledgeTxns(_ context.Context, in schemas.AcknowledgeTxns) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.catalog.reach(); err != nil {
		return err
	}
	for i := range c.catalog.Txns {
		txn := &c.catalog.Txns[i]
		if covered := schemas.TxnID(i) < in.Through || txn.Ballot <= in.ThroughBallot; covered && txn.Node == in.Node && txn.State == schemas.TxnRejectPending {
			txn.State = schemas.TxnRejectAcknowledged
		}
	}
	return nil
}

func (k *Catalog) reach() error {
	switch k.Calls++; {
	case k.Refused:
		return schemas.Errorf(schemas.CodeUnavailable, "%w", &net.OpError{Op: "dial", Err: syscall.ECONNREFUSED})
	case k.Down:
		return errDown
	}
	return nil
}

func (k *Catalog) route() schemas.SafekeeperRoute {
	if k.Safekeepers.Generation == 0 {
		return Route
	}
	return k.Safekeepers
}

// Route implements partition.Controller. The holder's API is its id.
func (c *Controller) Route(_ context.Context, tenant schemas.TenantID) (schemas.TenantRoute, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.catalog.reach(); err != nil {
		return schemas.TenantRoute{}, err
	}
	holder := schemas.Node{ID: c.catalog.Node, API: fmt.Sprint(c.catalog.Node)}
	return schemas.TenantRoute{Tenant: tenant, Partitions: []schemas.PartitionRoute{{Ballot: c.catalog.Ballot, Node: holder}}}, nil
}

// SafekeeperRoute implements partition.Controller.
func (c *Controller) SafekeeperRoute(context.Context, schemas.TimelineRef) (schemas.SafekeeperRoute, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.catalog.route(), c.catalog.reach()
}
