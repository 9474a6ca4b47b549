package activities

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	pageserver "github.com/pgvarve/varve/services/pageserver/client"
	safekeeper "github.com/pgvarve/varve/services/safekeeper/client"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// An heir leaves its branch's old timeline at the lowest LSN that all partitions have, so
// what some of them hold beyond that can never show. The committed WAL that is left is then
// written to the heir's log, as an endpoint would write it, and ingested like any other.
//
// The log is filled before any partition hears of the heir. So an heir that is in the store
// has all that was left, and a later recovery starts afresh on one that is not.

const heirPoll = 10 * time.Millisecond

// walSource delivers committed WAL from an LSN on, for as far as it has it.
type walSource func(ctx context.Context, from schemas.LSN, deliver func(schemas.LSN, []byte) error) error

// errEnough ends the reading of a walSource.
var errEnough = errors.New("enough")

// raiseHeir returns the heir's head, and the members that missed its creation.
func (r *rescue) raiseHeir(ctx context.Context, b catalog.BranchRescue, heir catalog.Timeline) (head schemas.LSN, lacking []schemas.NodeID, err error) {
	route, err := r.catalog.SafekeeperRoute(ctx, heir.Configuration)
	if err != nil {
		return 0, nil, err
	}
	created, err := r.createLog(ctx, heir, route.Nodes)
	if err != nil {
		return 0, nil, err
	}
	lacking = slices.DeleteFunc(heir.Members(), func(id schemas.NodeID) bool { return slices.Contains(created, id) })
	sources, err := r.walSources(ctx, b)
	if err != nil {
		return 0, nil, err
	}
	for before := schemas.LSN(1); head != before; { // One source may fill the gap that stopped another.
		before = head
		for _, source := range sources {
			if head, err = r.replay(ctx, heir, route, source); err != nil {
				return 0, nil, err
			}
		}
	}
	if err := r.forkHeir(ctx, heir, route); err != nil {
		return 0, nil, err
	}
	return head, lacking, r.awaitIngest(ctx, heir.Ref, head)
}

func (r *rescue) forkHeir(ctx context.Context, heir catalog.Timeline, route schemas.SafekeeperRoute) error {
	options := pageserver.BranchOptions{Name: heir.Name, Parent: *heir.Parent, At: heir.Origin.Start, Safekeepers: route, Record: heir.Record(heir.BranchTime)}
	options.Record.Heir = true
	err := r.onFirst(ctx, heir.Ref.Tenant, func(ctx context.Context, holder *pageserver.Client, p catalog.Partition) error {
		options.Ballot = p.Ballot
		origin, err := holder.Branch(ctx, p.Ref, heir.Ref.Timeline, options)
		if err == nil && origin != heir.Origin {
			err = schemas.Errorf(schemas.CodeBroken, "partition %d has no record that ends at %s, where another's layers do", p.Ref.Index, heir.Origin.Start)
		}
		return err
	})
	if err != nil {
		return err
	}
	return r.forkRest(ctx, heir.Ref, options, heir.Origin)
}

// walSources returns the store, and each safekeeper that had a copy of the old log.
func (r *rescue) walSources(ctx context.Context, b catalog.BranchRescue) ([]walSource, error) {
	old, err := r.catalog.Timeline(ctx, schemas.TimelineRef{Tenant: r.attempt.Tenant, Timeline: b.Old})
	sources := []walSource{func(ctx context.Context, from schemas.LSN, deliver func(schemas.LSN, []byte) error) error {
		return safekeeper.ReadOffloaded(ctx, r.objects, old.Ref, old.Origin, from, deliver)
	}}
	for _, id := range b.Log.Holders {
		sources = append(sources, func(ctx context.Context, from schemas.LSN, deliver func(schemas.LSN, []byte) error) error {
			return r.readCopy(ctx, old.Ref, id, from, deliver)
		})
	}
	return sources, err
}

// readCopy fails if the safekeeper has stopped answering, unless the operator has given it up.
func (r *rescue) readCopy(ctx context.Context, ref schemas.TimelineRef, id schemas.NodeID, from schemas.LSN, deliver func(schemas.LSN, []byte) error) error {
	var status safekeeper.Status
	err := r.try(ctx, schemas.RoleSafekeeper, id, func(ctx context.Context, node schemas.Node) (err error) {
		status, err = safekeeper.New(node, r.token).Status(ctx, ref)
		return err
	})
	if err != nil && !r.terms.Gone {
		return fmt.Errorf("a safekeeper with some of its WAL is out of reach (`varve recover --safekeepers-gone` goes on without it): %w", err)
	}
	if err != nil || from < status.OldestLSN || from >= status.CommitLSN {
		return ctx.Err()
	}
	return r.callIfActive(ctx, schemas.RoleSafekeeper, id, func(ctx context.Context, node schemas.Node) error {
		route := schemas.SafekeeperRoute{Generation: status.Configuration.Generation, Nodes: []schemas.Node{node}}
		return safekeeper.Follow(ctx, safekeeper.FollowConfig{Timeline: ref, Route: route, Token: r.token, From: from}, func(at schemas.LSN, piece []byte) error {
			if err := deliver(at, piece); err != nil || at+schemas.LSN(len(piece)) < status.CommitLSN {
				return err
			}
			return errEnough
		})
	})
}

// replay appends a source's sound records to the heir's log, and returns its head. The next
// election drops a record that is left unfinished.
func (r *rescue) replay(ctx context.Context, heir catalog.Timeline, route schemas.SafekeeperRoute, source walSource) (schemas.LSN, error) {
	proposer, err := r.elect(ctx, heir.Ref, route)
	if err != nil {
		return 0, err
	}
	defer proposer.Close()
	scanner := wal.NewScanner(proposer.Start(), heir.Origin.SegmentSize)
	err = source(ctx, proposer.Start(), func(at schemas.LSN, piece []byte) error {
		var end error
		if fault := scanner.Feed(piece); fault != nil {
			slog.WarnContext(ctx, "some of the WAL that is left is damaged", "timeline", heir.Ref, "error", fault)
			piece, end = piece[:max(scanner.Boundary(), at)-at], errEnough
		}
		for part := range slices.Chunk(piece, 1<<20) {
			if err := proposer.Append(ctx, at, part); err != nil {
				return err
			}
			at += schemas.LSN(len(part))
			progress(ctx, fmt.Sprintf("wrote timeline %s up to %s", heir.Ref.Timeline, at))
		}
		return end
	})
	if errors.Is(err, errEnough) {
		err = nil
	}
	for err == nil && proposer.Committed() < scanner.Boundary() {
		err = errors.Join(sleep(ctx, heirPoll), proposer.Err())
	}
	return scanner.Boundary(), passing(err)
}

func (r *rescue) awaitIngest(ctx context.Context, ref schemas.TimelineRef, head schemas.LSN) error {
	return r.onHolders(ctx, ref.Tenant, func(ctx context.Context, holder *pageserver.Client, p catalog.Partition) error {
		for {
			status, err := holder.Status(ctx, p.Ref)
			timeline := status.Timelines[ref.Timeline]
			// One whose ingest has stopped says so in `varve branch show`, and can be branched from before that.
			if err != nil || timeline.LastRecord >= head || timeline.Error != "" {
				return err
			}
			progress(ctx, fmt.Sprintf("partition %d has timeline %s up to %s", p.Ref.Index, ref.Timeline, timeline.LastRecord))
			if err := sleep(ctx, heirPoll); err != nil {
				return err
			}
		}
	})
}
