package compute

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/client"
	"github.com/pgvarve/varve/services/compute/internal/pace"
	pageserver "github.com/pgvarve/varve/services/pageserver/client"
)

// importer is a partition that keeps its first import, and knows a cluster by its tar's hash.
func importer(t *testing.T, index schemas.PartitionIndex, accept func() bool, done func()) schemas.PartitionRoute {
	var (
		once   sync.Once
		origin schemas.LogOrigin
	)
	node := serve(t, func(w http.ResponseWriter, r *http.Request) {
		hash := sha256.New()
		if _, err := io.Copy(hash, r.Body); err != nil || !accept() {
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		once.Do(func() {
			origin.SystemID = binary.BigEndian.Uint64(hash.Sum(nil))
			done()
		})
		_ = json.NewEncoder(w).Encode(origin)
	})
	return schemas.PartitionRoute{Index: index, Ballot: 1, Node: node}
}

func TestAllPartitionsGetOneInitdbThroughARetryAndARestart(t *testing.T) {
	firstHasIt, restarted, dir := make(chan struct{}), make(chan struct{}), t.TempDir()
	request := client.InitdbRequest{
		Timeline: schemas.TimelineRef{Tenant: schemas.TenantID{1}}, Name: "main", PGVersion: 15, Superuser: "varve", Password: "test",
		Pageservers: schemas.TenantRoute{Tenant: schemas.TenantID{1}, Partitions: []schemas.PartitionRoute{
			importer(t, 0, func() bool { return true }, func() { close(firstHasIt) }),
			importer(t, 1, func() bool {
				<-firstHasIt
				select {
				case <-restarted:
					return true
				default:
					return false
				}
			}, func() {}),
		}},
	}
	t.Run("one partition fails", func(t *testing.T) {
		agent, _ := runAgent(t, dir)
		if _, err := agent.Initdb(t.Context(), request); !schemas.Retryable(err) {
			t.Fatalf("got %v, want a failure that can pass", err)
		}
	})
	close(restarted)
	agent, _ := runAgent(t, dir)
	_, err := agent.Initdb(t.Context(), request)
	must(t, err)
	if left, err := os.ReadDir(filepath.Join(dir, seedsDir)); len(left) > 0 || err != nil {
		t.Errorf("it has left %v (%v)", left, err)
	}
}

func TestWritersArePacedByTheSlowestPartitionThatServes(t *testing.T) {
	at := func(index schemas.PartitionIndex, ingested, stored schemas.LSN) schemas.PartitionRoute {
		return schemas.PartitionRoute{Index: index, Ballot: 1, Node: serve(t, func(w http.ResponseWriter, _ *http.Request) {
			_ = json.NewEncoder(w).Encode(pageserver.Status{Timelines: map[schemas.TimelineID]pageserver.TimelineStatus{{}: {LastRecord: ingested, RemoteConsistent: stored}}})
		})}
	}
	route := schemas.TenantRoute{Partitions: []schemas.PartitionRoute{at(0, 90, 80), at(1, 95, 20), {Index: 2, Ballot: schemas.Unregistered}, at(3, 50, 40)}}
	if got, err := newRoutes(token, nil).slowest(t.Context(), route, schemas.TimelineID{}); got != (pace.Progress{Ingested: 50, Stored: 20}) || err != nil {
		t.Errorf("got %+v, %v", got, err)
	}
}
