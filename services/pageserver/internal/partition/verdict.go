package partition

import (
	"context"

	"github.com/pgvarve/varve/schemas"
)

// resolve sends the commit that is in doubt until the catalog grants or rejects it.
// A lost reply is harmless, because the same request gets the same answer.
func (a *Attachment) resolve(ctx context.Context, e *effort) error {
	return e.retry(ctx, "commit a txn", func() error {
		grant, err := call(ctx, a.env.Controller.CommitTxn, *a.inDoubt)
		switch code := schemas.CodeOf(err); {
		case err == nil:
			a.txn, a.inDoubt = grant.Next, nil
			return nil
		case code == schemas.CodeStale || code == schemas.CodeNotFound:
			a.inDoubt = nil
			return schemas.Errorf(schemas.CodeStale, "txn %d of partition %s was rejected: %w", a.txn, a.location.Partition, err)
		default:
			return schemas.Errorf(schemas.CodeUnavailable, "%w", err)
		}
	})
}

// acknowledge tells the catalog that this attachment's uploads have ceased. A commit in
// doubt is resolved first: if it was granted, it opened one more txn.
func (a *Attachment) acknowledge(ctx context.Context, e *effort) error {
	if a.inDoubt != nil {
		if err := a.resolve(ctx, e); err != nil && schemas.CodeOf(err) != schemas.CodeStale {
			return err
		}
	}
	return a.acknowledgeThrough(ctx, e, a.txn)
}

func (a *Attachment) acknowledgeThrough(ctx context.Context, e *effort, txn schemas.TxnID) error {
	if txn < 1 {
		return nil
	}
	return e.retry(ctx, "acknowledge its txns", func() error {
		ctx, cancel := context.WithTimeout(ctx, callTimeout)
		defer cancel()
		err := a.env.Controller.AcknowledgeTxns(ctx, schemas.AcknowledgeTxns{Partition: a.location.Partition, Node: a.env.Node, Through: txn})
		if schemas.CodeOf(err) == schemas.CodeNotFound {
			return nil // The tenant is gone, and its txns with it.
		}
		return err
	})
}
