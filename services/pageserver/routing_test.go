package pageserver

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/schemas/wire"
	"github.com/pgvarve/varve/services/pageserver/client"
	"github.com/pgvarve/varve/services/pageserver/internal/fake"
	"github.com/pgvarve/varve/services/pageserver/internal/protocol"
)

// reader is a client that counts its refreshes of each kind.
type reader struct {
	*client.Router
	all, one atomic.Int32
}

// newReader starts from the route that published holds, and refreshes from it.
func (s *sliced) newReader(published *atomic.Pointer[schemas.TenantRoute]) *reader {
	r := &reader{}
	r.Router = client.NewRouter(*published.Load(), token, func(context.Context) (schemas.TenantRoute, error) {
		r.all.Add(1)
		return *published.Load(), nil
	})
	r.RefreshOneWith(func(_ context.Context, index schemas.PartitionIndex) (schemas.TenantRoute, error) {
		r.one.Add(1)
		route := *published.Load()
		return routeOf(route.Tenant, route.Partitions[index]), nil
	})
	s.Cleanup(r.Close)
	return r
}

// read requires the page that the whole tenant has.
func (s *sliced) read(r *client.Router, page client.PageRequest) error {
	ctx, cancel := context.WithTimeout(s.Context(), time.Minute)
	defer cancel()
	got, want := make([]byte, schemas.PageSize), make([]byte, schemas.PageSize)
	if err := errors.Join(r.ReadPages(ctx, page, got), s.whole.ReadPages(ctx, page, want)); err != nil || bytes.Equal(got, want) {
		return err
	}
	return fmt.Errorf("the first page of %s is wrong", page.Rel)
}

// answer returns what one partition says to a request: "OK", or the name of its refusal.
func (s *sliced) answer(n *testNode, ref schemas.PartitionRef, page client.PageRequest) string {
	conn, err := wire.Dial(s.Context(), n.Data, protocol.GetPage, token)
	s.must(err)
	defer conn.Close()
	request := protocol.Request{Partition: ref, Hash: schemas.HashPage(page.Rel, 0), Timeline: mainID, Rel: page.Rel, Count: 1, LSN: s.head, NotModifiedSince: s.head}
	_, err = conn.Write(request.Append(nil))
	s.must(err)
	kind, payload, err := conn.Frames.Next()
	s.must(err)
	if kind == protocol.TypePages {
		return "OK"
	}
	fields := wire.NewFields(payload)
	fields.Uint64()
	err = protocol.ParseFailure(&fields)
	if refusal, refused := errors.AsType[*protocol.Refusal](err); refused {
		return refusal.Reason.String()
	}
	return err.Error()
}

// with returns a route of count entries, of which only the given ones are registered.
func with(tenant schemas.TenantID, count schemas.PartitionIndex, entries ...schemas.PartitionRoute) *schemas.TenantRoute {
	route := routeOf(tenant)
	for index := range count {
		route.Partitions = append(route.Partitions, schemas.PartitionRoute{Index: index, Ballot: schemas.Unregistered})
	}
	for _, entry := range entries {
		route.Partitions[entry.Index] = entry
	}
	return &route
}

func (s *sliced) hashFiveIsFoundAtEachStage() {
	tenant, five := schemas.TenantID{7}, s.pageWithHash(5, 8)
	var published atomic.Pointer[schemas.TenantRoute]
	// No pageserver stands behind 0, 2 and 3, so a read that is routed there fails.
	four := []schemas.PartitionRoute{{Index: 0, Ballot: 1}, s.add(s.node, tenant, 1, 4), {Index: 2, Ballot: 1}, {Index: 3, Ballot: 1}}
	parent := s.attachment(s.node, tenant, 1)
	s.stored(parent)
	expect := func(stage string, version int, ofParent, ofChild string) {
		s.Helper()
		got := fmt.Sprint(parent.Version(), s.answer(s.node, schemas.PartitionRef{Tenant: tenant, Index: 1}, five), " ", s.answer(s.other, schemas.PartitionRef{Tenant: tenant, Index: 5}, five))
		if want := fmt.Sprint(version, ofParent, " ", ofChild); got != want {
			s.Fatalf("%s: the version and the answers of 1 and 5 are %s, want %s", stage, got, want)
		}
	}
	const notFound, misused = "ERR_OBJECT_NOT_FOUND", "ERR_PARENT_PARTITION_MISUSED"

	published.Store(with(tenant, 4, four...))
	old := s.newReader(&published)
	expect("before the split", 3, "OK", notFound)
	s.must(s.read(old.Router, five))

	published.Store(with(tenant, 8, four...))
	young := s.newReader(&published)
	expect("once the count is doubled", 3, "OK", notFound)
	s.must(errors.Join(s.read(old.Router, five), s.read(young.Router, five)))

	parent.Refuse()
	expect("while the child is registered", -1, notFound, notFound)
	waiting := make(chan error, 2)
	for _, r := range []*reader{old, young} {
		before := r.one.Load()
		go func() { waiting <- s.read(r.Router, five) }()
		fake.Eventually(s, "the client has refreshed the parent's entry", func() bool { return r.one.Load() > before })
	}
	if len(waiting) > 0 {
		s.Fatalf("a read has ended during the refusal: %v", <-waiting)
	}

	// The child has been moved already, so only a refresh of the route can find it.
	child := s.add(s.other, tenant, 5, 8)
	s.stored(s.attachment(s.other, tenant, 5))
	parent.Serve(8)
	expect("after the split", 7, misused, "OK")
	for _, r := range []*reader{old, young} {
		before := r.all.Load()
		fake.Eventually(s, "the client has refreshed every entry", func() bool { return r.all.Load() > before })
	}
	published.Store(with(tenant, 8, append(slices.Clone(four), child)...))
	s.must(errors.Join(<-waiting, <-waiting))
	for _, r := range []*reader{old, young, s.newReader(&published)} {
		s.must(errors.Join(s.read(r.Router, five), s.read(r.Router, s.pageWithHash(1, 8))))
	}
}

func (s *sliced) clientSleepsThroughTwoSplits() {
	tenant := schemas.TenantID{8}
	var published atomic.Pointer[schemas.TenantRoute]
	first := s.add(s.node, tenant, 0, 1)
	published.Store(with(tenant, 1, first))
	sleeper := s.newReader(&published)
	s.must(s.read(sleeper.Router, s.pageWithHash(3, 4)))

	// Its partition 3 is a grandchild, on another node. A third split has begun.
	s.attachment(s.node, tenant, 0).Serve(4)
	published.Store(with(tenant, 8, first, s.add(s.other, tenant, 3, 4)))
	s.must(errors.Join(s.read(sleeper.Router, s.pageWithHash(7, 8)), s.read(sleeper.Router, s.pageWithHash(0, 4))))
}

func (s *sliced) childrenAreFoundWithNoController() {
	tenant := schemas.TenantID{9}
	route := routeOf(tenant, s.add(s.node, tenant, 0, 2))
	s.add(s.node, tenant, 1, 4) // It has split again, and partition 0 has yet to.
	s.add(s.node, tenant, 3, 4)
	down := func(context.Context) (schemas.TenantRoute, error) {
		return schemas.TenantRoute{}, schemas.Errorf(schemas.CodeUnavailable, "the controller is down")
	}
	reads, leases := client.NewRouter(route, token, down), client.NewRouter(route, token, down)
	defer reads.Close()
	defer leases.Close()
	for index := range schemas.PartitionIndex(4) {
		s.must(s.read(reads, s.pageWithHash(index, 4)))
	}

	ctx, release := context.WithCancel(s.Context())
	defer release()
	go leases.Hold(ctx, mainID, func() schemas.LSN { return s.origin })
	for _, index := range []schemas.PartitionIndex{0, 1, 3} {
		t, err := s.attachment(s.node, tenant, index).Timeline(mainID)
		s.must(err)
		fake.Eventually(s, fmt.Sprint("partition ", index, " has the lease"), func() bool { return t.Leased(s.head) == s.origin })
	}
}
