package worker

import (
	"encoding/json"
	"fmt"
	"net/http"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	pageserver "github.com/pgvarve/varve/services/pageserver/client"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
)

const (
	intoTwo  = `{"tenant": "shop", "partitions": 2, "no_spread": true}`
	intoFour = `{"tenant": "shop", "partitions": 4, "no_spread": true}`
	// layout reads as "index:node@ballot{secondaries}".
	layout = `
		SELECT index || ':' || node || '@' || ballot || ARRAY(SELECT node FROM secondaries s WHERE (s.tenant_id, s.partition) = (p.tenant_id, p.index) ORDER BY 1)::text
		FROM partitions p JOIN tenants t ON t.id = p.tenant_id WHERE t.name = 'shop'`
	shopCount = `SELECT partitions FROM tenants WHERE name = 'shop'`
	attempts  = `SELECT phase || '/' || attempt FROM split_children`
)

// splitRig has pageservers that keep a location for each partition, and refuse an older one.
// A request reads as "p1 learn 0".
type splitRig struct {
	*rig
	shop schemas.TenantID

	mu     sync.Mutex
	told   map[replicaOf]schemas.Location
	calls  []string
	before func(request string) error // Its error is the answer.
	behind int                        // How many more times a child says that it has not caught up.
}

type replicaOf struct {
	node      schemas.NodeID
	partition schemas.PartitionRef
}

func (r *rig) splitting(t *testing.T, name string, test func(*splitRig)) {
	r.do(t, name, func(r *rig) { test(newSplitRig(r)) })
}

func newSplitRig(r *rig) *splitRig {
	s := &splitRig{rig: r, told: map[replicaOf]schemas.Location{}}
	tenant, err := r.catalog.FindTenant(r.t.Context(), "shop")
	r.ok(err)
	s.shop = tenant.ID
	s.commit(0, 0x200_0000)
	s.tellAll()
	for node := 1; node <= 3; node++ {
		r.intercept(node, func(w http.ResponseWriter, request *http.Request, pass http.HandlerFunc) {
			s.serve(schemas.NodeID(node), w, request, pass)
		})
	}
	return s
}

var partitionVerb = regexp.MustCompile(`^/v1/tenants/(\w+)/partitions/(\d+)(/location|/commit|/warm|/child/\w+|/timelines/\w+/branch|)$`)

func (s *splitRig) serve(node schemas.NodeID, w http.ResponseWriter, request *http.Request, pass http.HandlerFunc) {
	match := partitionVerb.FindStringSubmatch(request.URL.Path)
	if match == nil {
		pass(w, request)
		return
	}
	tenant, _ := schemas.ParseTenantID(match[1])
	index, _ := strconv.Atoi(match[2])
	verb := path.Base("status" + match[3])
	line := fmt.Sprintf("p%d %s %d", node, verb, index)
	s.mu.Lock()
	s.calls = append(s.calls, line)
	before := s.before
	s.mu.Unlock()
	if before != nil {
		if err := before(line); err != nil {
			rest.WriteError(w, err)
			return
		}
	}
	if verb == "branch" {
		pass(w, request)
		return
	}
	reply, err := s.reply(replicaOf{node, schemas.PartitionRef{Tenant: tenant, Index: schemas.PartitionIndex(index)}}, verb, json.NewDecoder(request.Body))
	if err != nil {
		rest.WriteError(w, err)
		return
	}
	_ = json.NewEncoder(w).Encode(reply)
}

func (s *splitRig) reply(at replicaOf, verb string, body *json.Decoder) (reply any, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var step schemas.ChildStep
	switch verb {
	case "status":
		return pageserver.Status{Mode: s.told[at].Mode, Ballot: s.told[at].Ballot}, nil
	case "commit":
		return schemas.ManifestRef{}, nil
	case "warm":
		return pageserver.Warmth{Done: true}, nil
	case "location":
		err = body.Decode(&step.Parent)
	default:
		if err = body.Decode(&step); err == nil && !step.Parent.Splitting {
			s.t.Errorf("%s was asked of a replica that is not splitting: %+v", verb, step.Parent)
		}
		s.behind--
		reply = schemas.ChildProgress{CaughtUp: s.behind < 0}
	}
	if err == nil && step.Parent.Revision < s.told[at].Revision {
		err = schemas.Errorf(schemas.CodeStale, "the revision is old")
	}
	if err == nil {
		s.told[at] = step.Parent
	}
	return reply, err
}

// at does something before the first request that starts with prefix, and answers that with its error.
func (s *splitRig) at(prefix string, do func() error) {
	var once sync.Once
	struck := false
	s.mu.Lock()
	defer s.mu.Unlock()
	s.before = func(request string) (err error) {
		if strings.HasPrefix(request, prefix) {
			once.Do(func() { struck, err = true, do() })
		}
		return err
	}
	s.t.Cleanup(func() {
		if once.Do(func() {}); !struck {
			s.t.Errorf("there was no request %q", prefix)
		}
	})
}

func (s *splitRig) ref(index schemas.PartitionIndex) schemas.PartitionRef {
	return schemas.PartitionRef{Tenant: s.shop, Index: index}
}

// commit commits a txn of a partition, with main at lsn.
func (s *splitRig) commit(index schemas.PartitionIndex, lsn schemas.LSN) {
	ctx := s.t.Context()
	p, err := s.catalog.Partition(ctx, s.ref(index))
	s.ok(err)
	timelines, err := s.catalog.Timelines(ctx, s.shop)
	s.ok(err)
	grant, err := s.catalog.BeginTxn(ctx, schemas.BeginTxn{Partition: p.Ref, Node: p.Node, Ballot: p.Ballot, Session: "session"})
	s.ok(err)
	_, err = s.catalog.CommitTxn(ctx, schemas.CommitTxn{
		Partition: p.Ref, Node: p.Node, Manifest: schemas.ManifestRef{Txn: grant.Txn, Key: "manifest", SHA256: "hash"},
		RemoteConsistent: map[schemas.TimelineID]schemas.LSN{timelines[0].Ref.Timeline: lsn},
	})
	s.ok(err)
}

// widen makes shop a tenant of count partitions, all like its first.
func (s *splitRig) widen(count int) {
	s.sql(`WITH t AS (UPDATE tenants SET partitions = $1),
		s AS (INSERT INTO secondaries SELECT tenant_id, i, node FROM secondaries, generate_series(1, $1 - 1) i)
		INSERT INTO partitions (tenant_id, index, node, ballot, revision, route_node, route_ballot, last_txn, committed_txn, manifest_key, manifest_sha256)
		SELECT tenant_id, i, node, ballot, revision, route_node, route_ballot, last_txn, committed_txn, manifest_key, manifest_sha256
		FROM partitions, generate_series(1, $1 - 1) i`, count)
	s.tellAll()
}

func (s *splitRig) tellAll() {
	partitions, err := s.catalog.Partitions(s.t.Context(), s.shop)
	s.ok(err)
	for _, p := range partitions {
		for _, node := range p.Replicas() {
			s.told[replicaOf{node, p.Ref}] = p.Location(node)
		}
	}
}

// ballots returns those of the route that a client would get now.
func (s *splitRig) ballots() string {
	route, err := s.catalog.Route(s.t.Context(), s.shop)
	if err != nil {
		return err.Error()
	}
	var ballots []schemas.Ballot
	for _, p := range route.Partitions {
		ballots = append(ballots, p.Ballot)
	}
	return fmt.Sprint(ballots)
}

func (s *splitRig) expect(what string, got, want any) {
	s.t.Helper()
	if fmt.Sprint(got) != fmt.Sprint(want) {
		s.t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

// callsTo returns the requests so far to one pageserver.
func (s *splitRig) callsTo(node string) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return strings.Join(slices.DeleteFunc(slices.Clone(s.calls), func(line string) bool { return !strings.HasPrefix(line, node) }), ", ")
}

// expectSettled requires that shop has count partitions and no child that learns, in the catalog
// and on each replica that the controller has no news for.
func (s *splitRig) expectSettled(count schemas.PartitionCount) {
	s.t.Helper()
	s.expectRows(shopCount, fmt.Sprint(count))
	s.expectRows(`SELECT holder FROM holds WHERE learns_from IS NOT NULL`, "")
	partitions, err := s.catalog.Partitions(s.t.Context(), s.shop)
	s.ok(err)
	s.expect("registered partitions", len(partitions), count)
	for _, p := range partitions {
		pending, err := s.catalog.PendingPageservers(s.t.Context(), p.Ref)
		s.ok(err)
		for _, node := range p.Replicas() {
			s.mu.Lock()
			told := s.told[replicaOf{node, p.Ref}]
			s.mu.Unlock()
			if !slices.Contains(pending, node) && (told.Count != count || told.Splitting) {
				s.t.Errorf("pageserver %d was last told %+v", node, told)
			}
		}
	}
}
