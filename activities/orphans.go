package activities

import (
	"context"
	"fmt"
	"strings"

	pageserver "github.com/pgvarve/varve/services/pageserver/client"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/objectstore"
)

// account sorts the objects in a partition's folder by their fates.
func (s *Steps) account(ctx context.Context, store objectstore.Store, v *survey, report *schemas.ScrubReport) error {
	if err := v.readDeadlists(ctx, store); err != nil {
		return err
	}
	for id, err := range v.refused {
		report.Damaged.Note(schemas.Finding{Key: v.Txns[id].Deadlist, Reason: "vacuum refuses this deadlist: " + err.Error()})
	}
	layers := map[string]bool{}
	for _, l := range v.head.Layers {
		layers[l.Key] = true
	}
	started := startedSince{Steps: s, survey: v, last: v.Last}
	return eachObject(ctx, store, pageserver.PartitionFolder(v.Ref), func(object objectstore.Object) error {
		switch fate := v.fate(object.Key); {
		case fate == needed && !layers[object.Key] && v.head.Faults[object.Key] == nil:
			report.Tally.Add(one(object))
		case fate == garbage || fate == late && v.lostDeadlist:
			report.Garbage.Add(one(object))
		case fate == late:
			report.Orphans.Note(orphan(object, "its txn has ended, and nothing names it: the next vacuum deletes it"))
		case fate == stray:
			if since, err := started.holds(ctx, object.Key); err != nil || since {
				return err
			}
			report.Orphans.Note(orphan(object, "the catalog has no such txn, so vacuum leaves it"))
		}
		return nil
	})
}

func orphan(object objectstore.Object, reason string) schemas.Finding {
	return schemas.Finding{Key: object.Key, Bytes: object.Size, Reason: reason}
}

// startedSince knows the txns that have started since a survey was made.
type startedSince struct {
	*Steps
	survey      *survey
	last, asked schemas.TxnID
}

// holds asks the catalog after the key was listed, for a txn starts before its first upload.
func (s *startedSince) holds(ctx context.Context, key string) (bool, error) {
	id := pageserver.TxnOf(s.survey.Ref, key)
	if id > s.last && id != s.asked {
		now, err := s.catalog.Ledger(ctx, s.survey.Ref, s.last)
		if err != nil {
			return false, err
		}
		s.last, s.asked = now.Last, id
	}
	return s.survey.Last < id && id <= s.last, nil
}

// FindStrays lists what lies outside the folders of the catalog's partitions and timelines:
// under the tenants that have or had a name, or under all.
func (s *Steps) FindStrays(ctx context.Context, tenant string) (report schemas.ScrubReport, err error) {
	store, err := s.store()
	if err != nil {
		return report, err
	}
	scope, err := s.catalog.UpkeepScope(ctx, tenant)
	if err != nil {
		return report, unlessForgotten(err)
	}
	folders := []string{pageserver.TenantsFolder, walFolder}
	if scope != nil {
		folders = nil
	}
	for _, id := range scope {
		folders = append(folders, fmt.Sprintf("%s%s/", pageserver.TenantsFolder, id), fmt.Sprintf("%s%s/", walFolder, id))
	}
	for _, folder := range folders {
		if err := s.findStrays(ctx, store, folder, &report); err != nil {
			return report, err
		}
	}
	return report, nil
}

func (s *Steps) findStrays(ctx context.Context, store objectstore.Store, folder string, report *schemas.ScrubReport) error {
	var (
		owner   string
		ofOwner fate
	)
	return eachObject(ctx, store, folder, func(object objectstore.Object) (err error) {
		parts := strings.SplitAfterN(object.Key, "/", 4)
		if next := strings.Join(parts[:min(len(parts), 3)], ""); next != owner {
			owner = next
			if ofOwner, err = s.folderFate(ctx, owner); err != nil {
				return err
			}
		}
		switch ofOwner {
		case garbage:
			report.Garbage.Add(one(object))
		case stray:
			report.Orphans.Note(orphan(object, "the catalog has no such partition or timeline, so vacuum leaves it"))
		}
		return nil
	})
}

// folderFate says whether the catalog knows a partition's or a timeline's folder. Rows are
// made before the first object, and removed long after the last.
func (s *Steps) folderFate(ctx context.Context, folder string) (fate, error) {
	if ref, ok := pageserver.PartitionOf(folder); ok {
		_, err := s.catalog.Partition(ctx, ref)
		if schemas.CodeOf(err) == schemas.CodeNotFound {
			return stray, nil
		}
		return needed, err
	}
	if tenant, err := schemas.ParseTenantID(strings.Split(folder, "/")[1]); err == nil {
		if deleted, err := s.catalog.TenantDeleted(ctx, tenant); err != nil || deleted {
			return garbage, err
		}
	}
	ref, ok := timelineOf(folder)
	if !ok {
		return stray, nil
	}
	switch live, deleted, err := s.catalog.TimelineState(ctx, ref); {
	case err != nil || live:
		return needed, err
	case deleted:
		return garbage, nil
	}
	return stray, nil
}

func timelineOf(folder string) (ref schemas.TimelineRef, ok bool) {
	tenant, timeline, _ := strings.Cut(strings.Trim(strings.TrimPrefix(folder, walFolder), "/"), "/")
	// What does not parse fails the comparison.
	ref.Tenant, _ = schemas.ParseTenantID(tenant)
	ref.Timeline, _ = schemas.ParseTimelineID(timeline)
	return ref, folder == logFolder(ref)
}
