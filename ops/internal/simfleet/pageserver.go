package simfleet

import (
	"context"
	"fmt"
	"net/http"
	"sync"

	"github.com/pgvarve/varve/schemas"
	controller "github.com/pgvarve/varve/services/controller/client"
	"github.com/pgvarve/varve/services/pageserver/client"
	"github.com/pgvarve/varve/services/rest"
)

const partitionRoute = "/v1/tenants/{tenant}/partitions/{partition}"

// pageserver holds no data, so it is always warm and has caught up. It makes the calls to
// the controller that a real one makes: it begins, commits and acknowledges txns.
type pageserver struct {
	id         schemas.NodeID
	controller *controller.Client

	mu        sync.Mutex
	locations map[schemas.PartitionRef]schemas.Location
	txns      map[schemas.PartitionRef]schemas.TxnID // The open ones.
}

func (p *pageserver) routes(token schemas.Secret) *rest.Server {
	api := rest.NewServer(schemas.RolePageserver, token)
	rest.Handle(api, "GET /v1/warmth", p.warmths)
	rest.Handle(api, "GET "+partitionRoute, p.status)
	rest.Handle(api, "PUT "+partitionRoute+"/location", func(r *http.Request, location schemas.Location) (none rest.None, err error) {
		return none, p.take(r.Context(), location)
	})
	rest.Handle(api, "POST "+partitionRoute+"/warm", func(*http.Request, schemas.ManifestRef) (client.Warmth, error) {
		return client.Warmth{Done: true}, nil
	})
	rest.Handle(api, "POST "+partitionRoute+"/commit", p.commit)
	return api
}

func (p *pageserver) warmths(*http.Request, rest.None) (all []client.PartitionWarmth, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for ref, location := range p.locations {
		if location.Mode == schemas.Secondary {
			all = append(all, client.PartitionWarmth{Partition: ref, Warmth: client.Warmth{Done: true}})
		}
	}
	return all, nil
}

func (p *pageserver) status(r *http.Request, _ rest.None) (client.Status, error) {
	ref, err := rest.PartitionOf(r)
	location, _ := p.find(ref)
	return client.Status{Mode: location.Mode, Ballot: location.Ballot}, err
}

func (p *pageserver) find(ref schemas.PartitionRef) (schemas.Location, schemas.TxnID) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.locations[ref], p.txns[ref]
}

func (p *pageserver) keep(location schemas.Location, txn schemas.TxnID) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.locations[location.Partition], p.txns[location.Partition] = location, txn
}

func (p *pageserver) take(ctx context.Context, location schemas.Location) (err error) {
	ref := location.Partition
	before, txn := p.find(ref)
	switch {
	case location.Revision < before.Revision:
		return schemas.Errorf(schemas.CodeStale, "partition %s is at revision %d", ref, before.Revision)
	case location.Mode == schemas.Attached && (txn == 0 || location.Ballot != before.Ballot):
		var grant schemas.TxnGrant
		grant, err = p.controller.BeginTxn(ctx, schemas.BeginTxn{Partition: ref, Node: p.id, Ballot: location.Ballot, Session: "simulated"})
		txn = grant.Txn
	case location.Mode != schemas.Attached && txn != 0:
		err = p.controller.AcknowledgeTxns(ctx, schemas.AcknowledgeTxns{Partition: ref, Node: p.id, Through: txn})
		txn = 0
	}
	if err == nil {
		p.keep(location, txn)
	}
	return err
}

func (p *pageserver) commit(r *http.Request, _ rest.None) (manifest schemas.ManifestRef, err error) {
	ref, err := rest.PartitionOf(r)
	if err != nil {
		return manifest, err
	}
	location, txn := p.find(ref)
	manifest = schemas.ManifestRef{Txn: txn, Key: fmt.Sprintf("tenants/%s/%d/manifest.1.json", ref, txn), SHA256: "simulated"}
	grant, err := p.controller.CommitTxn(r.Context(), schemas.CommitTxn{Partition: ref, Node: p.id, Manifest: manifest})
	if err == nil {
		p.keep(location, grant.Next)
	}
	return manifest, err
}
