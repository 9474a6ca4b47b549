package partition

import (
	"context"
	"errors"
	"net"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/remote"
)

// errUnsent means that a commit certainly did not reach the controller.
var errUnsent = errors.New("the commit was not sent")

// send asks for a commit, and returns once the catalog has granted or rejected it, or
// with errUnsent. In that case the txn is still open, and can take more uploads.
func (a *Attachment) send(ctx context.Context, request *schemas.CommitTxn) error {
	a.inDoubt = request
	if err := a.commits.retry(ctx, "record a commit", a.mark); err != nil {
		return err
	}
	err := a.ask(ctx)
	if refusal, ok := errors.AsType[*net.OpError](err); ok && refusal.Op == "dial" {
		a.inDoubt, a.unconfirmed = nil, true
		return errUnsent
	}
	if schemas.Retryable(err) {
		return a.resolve(ctx)
	}
	return err
}

// resolve sends the commit that is in doubt until the catalog grants or rejects it.
// A lost reply is harmless, because the same request gets the same answer. Nothing can
// be uploaded meanwhile: the txn may be over, and the next one may be another node's.
func (a *Attachment) resolve(ctx context.Context) error {
	return a.commits.retry(ctx, "commit a txn", func() error { return a.ask(ctx) })
}

func (a *Attachment) ask(ctx context.Context) error {
	request := *a.inDoubt
	grant, err := call(ctx, a.env.Controller.CommitTxn, request)
	if err != nil {
		return a.verdict(err)
	}
	open := remote.NewTxn
	if a.resumed { // The bookmark may be older than the process's last uploads.
		open = remote.ResumeTxn
	}
	a.txn, a.inDoubt = open(a.partition.store, request.Partition, grant.Next), nil
	a.mu.Lock()
	defer a.mu.Unlock()
	a.consistent, a.floors = request.RemoteConsistent, grant.Floors
	return nil
}

// verdict sorts the catalog's failures into rejections and those that will pass.
func (a *Attachment) verdict(err error) error {
	switch schemas.CodeOf(err) {
	case schemas.CodeStale, schemas.CodeNotFound, schemas.CodeConflict:
		return schemas.Errorf(schemas.CodeStale, "txn %d of partition %s was rejected: %w", a.txn.ID(), a.location.Partition, err)
	default:
		return schemas.Errorf(schemas.CodeUnavailable, "%w", err)
	}
}

// confirm returns once the catalog has said that the txn is still open, on the same base.
// Until it answers, layers are uploaded and nothing is sealed.
func (a *Attachment) confirm(ctx context.Context) error {
	if a.inDoubt != nil {
		if err := a.resolve(ctx); err != nil {
			return err
		}
	}
	if err := a.commits.retry(ctx, "record a commit", a.mark); err != nil {
		return err
	}
	return a.commits.retry(ctx, "commit a txn", func() error {
		err := a.checkGrant(ctx)
		if schemas.Retryable(err) {
			if failed := a.uploadAhead(ctx); failed != nil && !schemas.Retryable(failed) {
				return schemas.Errorf(schemas.CodeBroken, "%w", failed)
			}
		}
		return err
	})
}

func (a *Attachment) checkGrant(ctx context.Context) error {
	grant, err := call(ctx, a.env.Controller.BeginTxn, a.beginTxn())
	if err != nil {
		return a.verdict(err)
	}
	if grant.Base == nil {
		grant.Base = &schemas.ManifestRef{}
	}
	if grant.Txn != a.txn.ID() || *grant.Base != a.committed.Ref {
		return schemas.Errorf(schemas.CodeBroken, "txn %d of partition %s was resumed, but the catalog has gone on to txn %d", a.txn.ID(), a.location.Partition, grant.Txn)
	}
	a.resumed, a.unconfirmed = false, false
	a.mu.Lock()
	a.floors = grant.Floors
	a.mu.Unlock()
	for id, route := range grant.Safekeepers {
		a.reroute(id, route)
	}
	return nil
}

func (a *Attachment) beginTxn() schemas.BeginTxn {
	return schemas.BeginTxn{Partition: a.location.Partition, Node: a.env.Node, Ballot: a.location.Ballot, Session: a.session}
}

// acknowledge tells the catalog that the uploads of some txns have ceased. The caller has
// seen their PUTs return, and no bookmark names them any more.
func (p *partition) acknowledge(ctx context.Context, e *effort, txns schemas.AcknowledgeTxns) error {
	txns.Partition, txns.Node = p.ref, p.set.env.Node
	p.uplink.awaitQuiet(ctx)
	return e.retry(ctx, "acknowledge its txns", func() error {
		ctx, cancel := context.WithTimeout(ctx, callTimeout)
		defer cancel()
		err := p.set.env.Controller.AcknowledgeTxns(ctx, txns)
		if schemas.CodeOf(err) == schemas.CodeNotFound {
			return nil // The tenant is gone, and its txns with it.
		}
		return err
	})
}
