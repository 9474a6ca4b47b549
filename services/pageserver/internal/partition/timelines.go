package partition

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"io"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/client"
	"github.com/pgvarve/varve/services/pageserver/internal/remote"
	"github.com/pgvarve/varve/services/pageserver/internal/shelf"
	"github.com/pgvarve/varve/services/pageserver/internal/timeline"
)

const (
	branchWait = 20 * time.Second // For the parent to reach the branch point.
	// maxDeleted bounds the deletions that a manifest remembers.
	maxDeleted = 128
)

// Import makes a timeline from a data directory, and commits it.
func (a *Attachment) Import(ctx context.Context, id schemas.TimelineID, options client.ImportOptions, tar io.Reader) (schemas.LogOrigin, error) {
	identity := remote.Identity{ID: id, Name: options.Name, Record: schemas.BranchRecord{}.HeldBy(options.Safekeepers)}
	var files []*shelf.Layer
	if _, err := a.Timeline(id); err != nil {
		identity.Origin, files, err = timeline.WriteImages(a.config, func(put func(schemas.Key, []byte) error) (schemas.LogOrigin, error) {
			return a.env.Format.Import(ctx, tar, a.Share(), put)
		})
		if err != nil {
			return schemas.LogOrigin{}, err
		}
	}
	return a.create(ctx, identity, files, options.Safekeepers)
}

// Branch makes a timeline that shares its parent's history up to a record's end. One
// commit holds the child, and the parent's layers through that point.
func (a *Attachment) Branch(ctx context.Context, id schemas.TimelineID, options client.BranchOptions) (schemas.LogOrigin, error) {
	identity := remote.Identity{ID: id, Name: options.Name, Parent: &remote.Parent{ID: options.Parent}, Record: options.Record.HeldBy(options.Safekeepers)}
	if _, err := a.Timeline(id); err == nil {
		return a.create(ctx, identity, nil, options.Safekeepers)
	}
	parent, err := a.Timeline(options.Parent)
	if err != nil {
		return schemas.LogOrigin{}, err
	}
	// Once it exists, the child itself holds its branch point.
	holder := "branch " + rand.Text()
	defer parent.Release(holder)
	if options.At >= parent.Origin.Start {
		if err := parent.Lease(holder, options.At, math.MaxInt64); err != nil {
			return schemas.LogOrigin{}, err
		}
	}
	if identity.Origin, identity.Parent.LastRecord, err = a.branchPoint(ctx, parent, options.At); err != nil {
		return schemas.LogOrigin{}, err
	}
	defer a.hold()()
	if err := parent.Flush(ctx, identity.Origin.Start); err != nil {
		return schemas.LogOrigin{}, err
	}
	return a.create(ctx, identity, nil, options.Safekeepers)
}

func (a *Attachment) branchPoint(ctx context.Context, parent *timeline.Timeline, at schemas.LSN) (origin schemas.LogOrigin, lastRecord schemas.LSN, err error) {
	if origin = parent.Origin; at < origin.Start {
		return origin, 0, schemas.Errorf(schemas.CodeInvalid, "cannot branch %s at %s: its history starts at %s; choose an LSN from there on%s",
			parent.Name, at, origin.Start, ancestorHint(parent))
	}
	if err := parent.Wait(ctx, at, branchWait); err != nil {
		return origin, 0, err
	}
	if a.location.Partition.Index != 0 { // It has no list of records, and is given partition 0's answer.
		origin.Start = at
		return origin, 0, nil
	}
	lastRecord, origin.Start, err = a.env.Format.RecordAt(ctx, parent, at)
	return origin, lastRecord, err
}

func ancestorHint(t *timeline.Timeline) string {
	if t.Parent == nil {
		return ""
	}
	return ", or branch from its parent"
}

// create adds a timeline unless it exists, and returns once it is committed.
func (a *Attachment) create(ctx context.Context, identity remote.Identity, files []*shelf.Layer, route schemas.SafekeeperRoute) (schemas.LogOrigin, error) {
	l, added, err := a.add(identity, files, route)
	if !added {
		err = errors.Join(err, a.config.Shelf.Remove(files))
	}
	if err != nil {
		return schemas.LogOrigin{}, err
	}
	_, err = a.commitFiles(ctx)
	return l.Origin, err
}

func (a *Attachment) add(identity remote.Identity, files []*shelf.Layer, route schemas.SafekeeperRoute) (l *line, added bool, err error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	var parent *timeline.Timeline
	switch l = a.timelines[identity.ID]; {
	case a.ceased != nil:
		return nil, false, a.ceased
	case l != nil && parentOf(l.Identity) != parentOf(identity):
		return nil, false, schemas.Errorf(schemas.CodeConflict, "timeline %s exists, with another parent: choose a new id", identity.ID)
	case l != nil:
		a.feed(l, route)
		return l, false, nil
	case slices.Contains(a.deleted, identity.ID):
		return nil, false, schemas.Errorf(schemas.CodeConflict, "timeline %s has been deleted: choose a new id", identity.ID)
	case identity.Parent != nil && a.timelines[identity.Parent.ID] == nil:
		return nil, false, schemas.Errorf(schemas.CodeNotFound, "timeline %s was deleted while it was being branched", identity.Parent.ID)
	case identity.Parent != nil:
		parent = a.timelines[identity.Parent.ID].Timeline
	}
	l = &line{Timeline: timeline.Open(a.config, identity, parent, files, identity.Origin.Start)}
	a.timelines[identity.ID] = l
	a.feed(l, route)
	return l, true, nil
}

// parentOf returns the zero id for a timeline that has no parent.
func parentOf(identity remote.Identity) (id schemas.TimelineID) {
	if identity.Parent != nil {
		id = identity.Parent.ID
	}
	return id
}

// DeleteTimeline commits the removal of a timeline, whether or not it exists yet.
func (a *Attachment) DeleteTimeline(ctx context.Context, id schemas.TimelineID) error {
	l, err := a.remove(id)
	if err != nil {
		return err
	}
	if l != nil {
		l.close()
		files, _ := l.Files()
		a.mu.Lock()
		a.orphans = append(a.orphans, files...)
		a.mu.Unlock()
	}
	_, err = a.commitFiles(ctx)
	return err
}

func (a *Attachment) remove(id schemas.TimelineID) (*line, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.ceased != nil {
		return nil, a.ceased
	}
	var children []string
	for _, l := range a.timelines {
		if l.Parent != nil && l.Parent.ID == id {
			children = append(children, cmp.Or(a.names[l.ID], l.Name))
		}
	}
	if len(children) > 0 {
		slices.Sort(children)
		return nil, schemas.Errorf(schemas.CodeConflict, "timeline %s has branches: delete %s first", id, strings.Join(children, ", "))
	}
	if !slices.Contains(a.deleted, id) {
		a.deleted = append(a.deleted[max(0, len(a.deleted)+1-maxDeleted):], id)
	}
	l := a.timelines[id]
	delete(a.timelines, id)
	delete(a.routes, id)
	return l, nil
}
