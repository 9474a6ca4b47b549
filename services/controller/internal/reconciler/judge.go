package reconciler

import (
	"sync"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/catalog"
)

// These are in detection times.
const (
	// startGrace is given to a node that this process has never heard: the whole
	// cluster may be starting.
	startGrace = 6
	// pageserverDoubt is how long most pageservers may be silent, while most storage
	// nodes answer, before that is believed.
	pageserverDoubt = 12
)

// doubt is why the controller does not trust its heartbeats.
type doubt string

const (
	noDoubt          doubt = ""
	doubtCatalog     doubt = "catalog"
	doubtPause       doubt = "paused"
	doubtNodes       doubt = "most_nodes"
	doubtPageservers doubt = "most_pageservers"
)

var doubtCauses = map[doubt]string{
	doubtCatalog:     "it cannot use the catalog",
	doubtPause:       "it was paused, starved or cut off, and has not been listening",
	doubtNodes:       "most storage nodes, or all pageservers, have gone silent together; if one is really down, use `varve pageserver failover`",
	doubtPageservers: "most pageservers have gone silent together; it waits longer, unless you use `varve pageserver failover`",
}

// start is one start of a node. An earlier one's silence does not count against it.
type start struct {
	role schemas.Role
	id   schemas.NodeID
	at   int64
}

func startOf(node catalog.Liveness) start {
	return start{node.Role, node.ID, node.At.UnixMicro()}
}

// judge turns answers and silence into verdicts. It has no clock, and does no I/O.
//
// A node is offline after a detection time of silence, and lost once the controller has
// also had no doubt of itself for that long.
type judge struct {
	detection time.Duration

	mu        sync.Mutex
	records   map[start]*record
	reviewed  time.Time // The last review.
	resumed   time.Time // The end of the last gap between reviews. Silence before it means nothing.
	doubted   time.Time // The last review that doubted the silence of most nodes.
	thinSince time.Time // Since when most pageservers, but not most nodes, have been silent.
}

type record struct {
	quietSince time.Time
	answered   time.Time // Zero if it never has.
	inherited  bool      // It registered before this process first looked.
}

func (j *judge) hear(node start, now time.Time) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if r := j.records[node]; r != nil {
		r.quietSince, r.answered = now, now
	}
}

// review returns the nodes whose state must change, as they should be.
func (j *judge) review(now time.Time, nodes []catalog.Liveness) (changes []catalog.Liveness, _ doubt) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.track(now, nodes)
	doubt := j.doubt(now, nodes)
	for _, node := range nodes {
		if next := j.verdict(now, node); next != node {
			changes = append(changes, next)
		}
	}
	return changes, doubt
}

func (j *judge) track(now time.Time, nodes []catalog.Liveness) {
	isFirst := j.reviewed.IsZero()
	if !isFirst && now.Sub(j.reviewed) > j.detection/2 {
		j.resumed = now
	}
	j.reviewed = now
	records := make(map[start]*record, len(nodes))
	for _, node := range nodes {
		key := startOf(node)
		if records[key] = j.records[key]; records[key] == nil {
			records[key] = &record{quietSince: now, inherited: isFirst}
		}
	}
	j.records = records
}

func (j *judge) silence(now time.Time, node catalog.Liveness) time.Duration {
	return min(now.Sub(j.records[startOf(node)].quietSince), now.Sub(j.resumed))
}

func (j *judge) verdict(now time.Time, node catalog.Liveness) catalog.Liveness {
	r := j.records[startOf(node)]
	switch {
	case node.Policy == schemas.PolicyDecommissioned:
		node.Availability, node.Lost = schemas.Offline, true
	case now.Sub(r.answered) < j.detection:
		node.Availability, node.Lost = schemas.Active, false
	case j.silence(now, node) >= j.detection:
		starting := r.inherited && r.answered.IsZero() && j.silence(now, node) < startGrace*j.detection
		node.Availability, node.Lost = schemas.Offline, node.Lost || !starting && now.Sub(j.doubted) >= j.detection
	}
	return node
}

// tally counts the nodes that were not lost before, and those of them that have gone silent.
type tally struct{ all, silent int }

func (t *tally) add(silent bool) {
	if t.all++; silent {
		t.silent++
	}
}

// most is never a single node: one failure is the ordinary case, in a cluster of any size.
func (t tally) most() bool { return t.silent > 1 && 2*t.silent > t.all }

func (j *judge) doubt(now time.Time, nodes []catalog.Liveness) doubt {
	// Compute agents come and go in numbers, so they are no witnesses.
	var storage, pageservers tally
	for _, node := range nodes {
		if node.Role == schemas.RoleCompute || node.Lost || node.Policy == schemas.PolicyDecommissioned {
			continue
		}
		// Half the time, so that nodes which went a moment apart count together.
		silent := j.silence(now, node) >= j.detection/2
		if storage.add(silent); node.Role == schemas.RolePageserver {
			pageservers.add(silent)
		}
	}
	switch {
	case storage.most() || pageservers.most() && pageservers.silent == pageservers.all:
		j.doubted, j.thinSince = now, time.Time{}
		return doubtNodes
	case !pageservers.most():
		j.thinSince = time.Time{}
	case j.thinSince.IsZero():
		j.thinSince = now
	}
	switch {
	case now.Sub(j.thinSince) < pageserverDoubt*j.detection:
		j.doubted = now
		return doubtPageservers
	case now.Sub(j.resumed) < j.detection:
		return doubtPause
	}
	return noDoubt
}
