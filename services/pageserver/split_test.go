package pageserver

import (
	"bytes"
	"context"
	"io"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/client"
	"github.com/pgvarve/varve/services/pageserver/internal/fake"
	safekeeper "github.com/pgvarve/varve/services/safekeeper/client"
)

// splitsInTheMiddleOfTheWAL takes a tenant from 1 partition to 4 by the REST verbs. A piece of
// the log, which ends within a record, arrives after each.
func (s *sliced) splitsInTheMiddleOfTheWAL() {
	ctx, first, id := s.Context(), schemas.PartitionRef{Tenant: schemas.TenantID{0x70}}, schemas.TimelineID{0x70}
	route := routeOf(first.Tenant, s.place(s.node, first, 1))
	_, err := s.node.Import(ctx, first, id, client.ImportOptions{Ballot: 1, Name: "main", Safekeepers: fake.Route}, bytes.NewReader(s.archive))
	s.must(err)
	r := client.NewRouter(route, token, nil) // It finds each child by being turned away.
	defer r.Close()

	const pieces = 16
	log, size := s.log(), int(s.head-s.origin)/pieces
	more := func(n int) {
		s.logs.Append(id, s.origin, log[:n])
		log = log[n:]
	}
	more(3 * size)
	all := []*schemas.Location{{Partition: first, Count: 1, Mode: schemas.Attached, Ballot: 1, Revision: 1}}
	for range 2 {
		for _, parent := range all {
			all = append(all, s.split(parent, func() { more(size) }))
		}
	}
	more(len(log))
	s.compare(r, id, s.recordEnd(4), nil)
	s.compare(r, id, s.head, nil)
}

// log returns all of main's WAL.
func (s *sliced) log() (log []byte) {
	source := safekeeper.FollowConfig{Timeline: schemas.TimelineRef{Timeline: mainID}, From: s.origin}
	_ = s.logs.Follow(s.Context(), source, func(at schemas.LSN, wal []byte) error {
		if log = append(log, wal...); at+schemas.LSN(len(wal)) == s.head {
			return io.EOF
		}
		return nil
	})
	return log
}

// split returns the child, and calls meanwhile after each step.
func (s *sliced) split(parent *schemas.Location, meanwhile func()) *schemas.Location {
	ctx := s.Context()
	parent.Splitting, parent.Revision = true, parent.Revision+1
	for _, step := range []func(context.Context, schemas.Location) (schemas.ChildProgress, error){s.node.Learn, s.node.SyncChild} {
		fake.Eventually(s, "the child has caught up", func() bool {
			progress, err := step(ctx, *parent)
			if !schemas.Retryable(err) {
				s.must(err)
			}
			return progress.CaughtUp && progress.SharedBytes > 0
		})
		meanwhile()
	}
	s.must(s.node.StoreCount(ctx, *parent))
	s.must(s.node.Refuse(ctx, *parent, schemas.MaxRefusal))
	meanwhile()

	child := *parent
	child.Partition, child.Ballot = schemas.ChildOf(parent.Partition, parent.Count), parent.Ballot+1
	s.controllers.of(child.Partition).Inherit(s.controllers.of(parent.Partition))
	for _, either := range []*schemas.Location{&child, parent} {
		either.Count, either.Splitting, either.Revision = 2*either.Count, false, either.Revision+1
		s.must(s.node.SetLocation(ctx, *either))
	}
	meanwhile()
	return &child
}
