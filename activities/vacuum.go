package activities

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"

	pageserver "github.com/pgvarve/varve/services/pageserver/client"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/objectstore"
)

const (
	deleteBatch   = 1000
	timelineBatch = 1000
)

// VacuumRound is one bounded part of the vacuum of a partition.
type VacuumRound struct {
	Partition catalog.NamedPartition `json:"partition"`
	DryRun    bool                   `json:"dry_run,omitempty"`
	After     schemas.TxnID          `json:"after,omitempty"` // Earlier rounds have been through this txn.
}

// Vacuumed is what a round did.
type Vacuumed struct {
	Report schemas.VacuumReport `json:"report"`
	Next   schemas.TxnID        `json:"next,omitempty"` // The next round's After, if one is needed.
	// Learning says that it was left to the next vacuum for a split, which is not worth waiting for.
	Learning bool `json:"learning,omitempty"`
}

// VacuumPartition deletes what a page of a partition's txns has left, and marks them as
// collected. After a tenant's last partition it goes on to what the tenant has deleted.
func (s *Steps) VacuumPartition(ctx context.Context, round VacuumRound) (done Vacuumed, err error) {
	store, err := s.store()
	if err != nil {
		return done, err
	}
	v, err := s.readHead(ctx, store, round.Partition.Ref, round.After)
	if err != nil {
		return done, unlessForgotten(err)
	}
	done.Learning = v.Learning
	b := &broom{Steps: s, store: store, dryRun: round.DryRun, report: &done.Report}
	if sound, err := b.sound(ctx, v); err != nil || !sound {
		return done, unlessForgotten(err)
	}
	if err := b.sweepPartition(ctx, v); err != nil {
		return done, unlessForgotten(err)
	}
	if done.Next = v.Next; done.Next != 0 || !round.Partition.Last {
		return done, nil
	}
	if err = b.sweepTenant(ctx, v.Ref.Tenant); err == nil && v.Deleted && done.Report.Pending == 0 {
		err = b.bury(ctx, v.Ref.Tenant)
	}
	return done, err
}

// unlessForgotten passes over a deleted tenant that a vacuum has since removed from the catalog.
func unlessForgotten(err error) error {
	if schemas.CodeOf(err) == schemas.CodeNotFound {
		return nil
	}
	return err
}

// broom deletes, or in a dry run only counts.
type broom struct {
	*Steps
	store  objectstore.Store
	dryRun bool
	report *schemas.VacuumReport
}

// sound reports whether the partition may be swept now, and notes why if not.
func (b *broom) sound(ctx context.Context, v *survey) (bool, error) {
	if awaits, err := b.catalog.AwaitsRecovery(ctx, v.Ref.Tenant); err != nil || awaits {
		b.report.Problems.Note(schemas.Finding{Key: pageserver.PartitionFolder(v.Ref), Reason: "its tenant is not yet recovered: run `varve recover`"})
		return false, err
	}
	for _, key := range slices.Sorted(maps.Keys(v.head.Faults)) {
		b.report.Problems.Note(schemas.Finding{Key: key, Reason: fmt.Sprintf(
			"nothing of this partition is deleted until it can be read; check that the worker has the pageservers' --store, and run `varve scrub`: %s", v.head.Faults[key])})
	}
	if v.Moving {
		b.report.Moving.Note(schemas.Finding{Key: pageserver.PartitionFolder(v.Ref), Reason: "it is changing pageservers, and the next vacuum will see to it"})
	}
	if v.Learning {
		b.report.Moving.Note(schemas.Finding{Key: pageserver.PartitionFolder(v.Ref), Reason: "a child that is not registered yet holds its objects: vacuum again after the split"})
	}
	if v.Moving || v.Learning || len(v.head.Faults) > 0 {
		return false, nil
	}
	if ours, err := b.stillOurs(ctx, v); err != nil || !ours {
		return false, err
	}
	if v.Deleted && !v.Found && pageserver.TxnOf(v.Ref, v.Head.Key) != 0 { // A child may never have written.
		return b.find(ctx, v.Ref)
	}
	return true, nil
}

// stillOurs makes sure that no other catalog has recovered the partition, as when this one was
// only cut off. That one's commits name objects which this one's have dropped since.
func (b *broom) stillOurs(ctx context.Context, v *survey) (bool, error) {
	var foreign string
	err := eachObject(ctx, b.store, pageserver.PartitionFolder(v.Ref), func(object objectstore.Object) error {
		if pageserver.TxnOf(v.Ref, object.Key).Epoch() > v.Last.Epoch() && pageserver.IsManifest(object.Key) {
			foreign = object.Key
		}
		return nil
	})
	if foreign != "" {
		b.report.Problems.Note(schemas.Finding{Key: foreign, Reason: "another catalog has recovered this tenant, so nothing of it is deleted: " +
			"two clusters use this store, and this is the older; stop it"})
	}
	return foreign == "", err
}

// find makes sure that this is the store that holds a deleted tenant's partition. In
// another, vacuum would find nothing to delete, and then forget the tenant.
func (b *broom) find(ctx context.Context, ref schemas.PartitionRef) (bool, error) {
	folder := pageserver.PartitionFolder(ref)
	found, err := holdsAny(ctx, b.store, folder)
	switch {
	case err != nil || found && b.dryRun:
		return found, err
	case found:
		return true, b.catalog.MarkFound(ctx, ref)
	}
	now, err := b.catalog.Ledger(ctx, ref, 0) // Another vacuum may have emptied it.
	if err == nil && !now.Found {
		b.report.Problems.Note(schemas.Finding{Key: folder, Reason: "the store has nothing of this deleted tenant: check that the worker has " +
			"the pageservers' --store or, if the folder was removed by hand, put any object into it"})
	}
	return now.Found, err
}

// sweepPartition marks a txn only after its objects have gone, so a failure is made up for
// by the next attempt.
func (b *broom) sweepPartition(ctx context.Context, v *survey) error {
	if err := v.readDeadlists(ctx, b.store); err != nil {
		return err
	}
	for _, id := range slices.Sorted(maps.Keys(v.Txns)) {
		if err := v.refused[id]; err != nil {
			b.report.Problems.Note(schemas.Finding{Key: v.Txns[id].Deadlist, Reason: "this deadlist is refused: " + err.Error()})
		}
		if v.Txns[id].State == schemas.TxnRejectPending && v.Next == 0 {
			b.report.Pending++
		}
	}
	// Any page condemns all of a deleted tenant, which a dry run should count once.
	if !v.Deleted || v.Next == 0 || !b.dryRun {
		err := b.sweep(ctx, pageserver.PartitionFolder(v.Ref), func(key string) bool { return v.fate(key).deletable() })
		if err != nil {
			return err
		}
	}
	due := v.due()
	if b.report.Txns += int64(len(due)); b.dryRun {
		return nil
	}
	if err := b.catalog.CollectTxns(ctx, v.Ref, due); err != nil || v.Partial || len(v.refused) > 0 {
		return err
	}
	return b.catalog.ReleaseHolds(ctx, v.Ref, v.letGo)
}

// sweepTenant removes the WAL of deleted timelines.
func (b *broom) sweepTenant(ctx context.Context, tenant schemas.TenantID) error {
	for after := (schemas.TimelineID{}); ; {
		ids, err := b.catalog.DeletedTimelines(ctx, tenant, after, timelineBatch)
		if err != nil {
			return err
		}
		if len(ids) == 0 {
			return nil
		}
		if err := b.sweepLogs(ctx, tenant, ids); err != nil {
			return err
		}
		after = ids[len(ids)-1]
	}
}

// bury removes what is left of a deleted tenant once no txn can add to it, and in the end its rows.
func (b *broom) bury(ctx context.Context, tenant schemas.TenantID) error {
	folder := fmt.Sprintf("%s%s/", pageserver.TenantsFolder, tenant)
	outside := func(key string) bool { _, inside := pageserver.PartitionOf(key); return !inside }
	if b.dryRun { // It has counted the partitions, and collected no txn.
		return b.sweep(ctx, folder, outside)
	}
	if silent, err := b.catalog.Silent(ctx, tenant); err != nil || !silent {
		return err
	}
	if err := b.sweep(ctx, fmt.Sprintf("%s%s/", walFolder, tenant), all); err != nil {
		return err
	}
	// Beside the partitions lies the mark that keeps a recovery from reviving them, so it goes last.
	if err := b.sweep(ctx, folder, func(key string) bool { return !outside(key) }); err != nil {
		return err
	}
	if err := b.sweep(ctx, folder, outside); err != nil {
		return err
	}
	return b.catalog.ForgetTenant(ctx, tenant)
}

func all(string) bool { return true }

func (b *broom) sweepLogs(ctx context.Context, tenant schemas.TenantID, deleted []schemas.TimelineID) error {
	for _, id := range deleted {
		folder := logFolder(schemas.TimelineRef{Tenant: tenant, Timeline: id})
		progress(ctx, "emptying "+folder)
		if err := b.sweep(ctx, folder, all); err != nil {
			return err
		}
	}
	if b.dryRun {
		return nil
	}
	return b.catalog.ForgetTimelines(ctx, tenant, deleted)
}

// sweep deletes a folder's deletable objects in batches. It goes on past a batch that
// fails, so that one locked object does not keep all that sort after it.
func (b *broom) sweep(ctx context.Context, folder string, deletable func(key string) bool) error {
	var (
		batch  []string
		failed error
	)
	flush := func() {
		if len(batch) > 0 && !b.dryRun {
			failed = cmp.Or(failed, b.delete(ctx, batch))
		}
		batch = nil
	}
	err := eachObject(ctx, b.store, folder, func(object objectstore.Object) error {
		if !deletable(object.Key) {
			return nil
		}
		b.report.Tally.Add(one(object))
		if batch = append(batch, object.Key); len(batch) == deleteBatch {
			flush()
		}
		return nil
	})
	if err != nil {
		return err
	}
	flush()
	return failed
}

// delete gets past a key that is not Varve's, for which the store refuses a whole batch.
func (b *broom) delete(ctx context.Context, keys []string) error {
	err := b.store.Delete(ctx, keys)
	if schemas.CodeOf(err) != schemas.CodeInvalid || len(keys) == 1 {
		return err
	}
	progress(ctx, "deleting "+keys[0])
	return cmp.Or(b.delete(ctx, keys[:len(keys)/2]), b.delete(ctx, keys[len(keys)/2:]))
}
