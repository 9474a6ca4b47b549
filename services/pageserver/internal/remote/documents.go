// Package remote is a partition's layout in the object store.
//
//	tenants/<tenant>/<partition>/<txn>/manifest.<n>.json
//	tenants/<tenant>/<partition>/<txn>/deadlist.<n>.json
//	tenants/<tenant>/<partition>/<txn>/timelines/<timeline>/index_part.<n>.json
//	tenants/<tenant>/<partition>/<txn>/timelines/<timeline>/<layer>.<n>
//
// The catalog holds the manifest's hash, the manifest holds its indexes' hashes, and
// an index holds its layers' checksums. So all that a commit names is checked.
package remote

import (
	"cmp"
	"slices"
	"time"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/pageserver/internal/layer"
)

// Ref names a document and its content.
type Ref struct {
	Key    string `json:"key"`
	SHA256 string `json:"sha256"`
}

// Manifest is a partition as one txn committed it.
type Manifest struct {
	Partition  schemas.PartitionRef       `json:"partition"`
	Count      schemas.PartitionCount     `json:"partition_count"`
	TenantName string                     `json:"tenant_name"`
	Tenant     schemas.TenantRecord       `json:"tenant"`
	Settings   schemas.TenantSettings     `json:"settings"`
	Txn        schemas.TxnID              `json:"txn"`
	BaseTxn    schemas.TxnID              `json:"base_txn,omitempty"` // The commit that this one builds on.
	Timelines  map[schemas.TimelineID]Ref `json:"timelines"`          // Each one's newest Index.
	// Names holds those that resets have changed. They go before the names in the indexes.
	Names map[schemas.TimelineID]string `json:"names,omitempty"`
	// Deleted lists the latest deletions, so that a delayed request cannot undo one.
	Deleted []schemas.TimelineID `json:"deleted,omitempty"`
	// Spared spans the damaged txns that recoveries have passed over. Each commit hands it on.
	Spared schemas.TxnSpan `json:"spared,omitzero"`
}

// Identity is what never changes about a timeline.
type Identity struct {
	ID     schemas.TimelineID   `json:"timeline_id"`
	Name   string               `json:"name"`
	Origin schemas.LogOrigin    `json:"origin"`
	Parent *Parent              `json:"parent,omitempty"`
	Record schemas.BranchRecord `json:"record,omitzero"`
}

// Parent is the timeline that a branch left, at its Origin.Start.
type Parent struct {
	ID schemas.TimelineID `json:"timeline_id"`
	// LastRecord is the start of the record that ends at the branch point.
	LastRecord schemas.LSN `json:"last_record"`
}

// Index lists a timeline's layers.
type Index struct {
	Identity
	// Consistent is the end of the last record that the layers hold.
	Consistent schemas.LSN `json:"disk_consistent_lsn"`
	Cutoff     Cutoff      `json:"cutoff,omitzero"`
	Layers     []Layer     `json:"layers"` // Oldest first.
}

// Cutoff is where a timeline's readable history starts. It is zero until garbage is first collected.
type Cutoff struct {
	LSN  schemas.LSN `json:"lsn"`  // The end of a record.
	Time time.Time   `json:"time"` // Of the last commit up to there.
}

// Layer is a layer file, and the object that holds it.
type Layer struct {
	layer.Info
	Key string `json:"key"`
}

// Deadlist names the objects that nothing needs once its txn has committed.
type Deadlist struct {
	Keys []string `json:"keys"`
}

// check makes sure that the layers hold the history from the cutoff on. A gap would make
// reads skip changes, and a layer past the end would make them apply changes twice.
func (x *Index) check() error {
	oldest := max(x.Cutoff.LSN, x.Origin.Start)
	var images []kv.KeyRange
	var deltas []*layer.Name
	for i := range x.Layers {
		switch name := &x.Layers[i].Name; {
		case name.Start < x.Origin.Start || name.Last() > x.Consistent:
			return schemas.Errorf(schemas.CodeBroken, "layer %s lies outside the history of timeline %s", name, x.ID)
		case !name.Image:
			deltas = append(deltas, name)
		case name.Start <= oldest:
			images = append(images, name.Keys)
		}
	}
	slices.SortFunc(deltas, func(a, b *layer.Name) int { return cmp.Compare(a.Start, b.Start) })
	reached := oldest
	for _, name := range deltas {
		if name.Start <= reached+1 {
			reached = max(reached, name.Last())
		}
	}
	if reached != x.Consistent || x.Parent == nil && !slices.Equal(kv.Union(images), kv.Everything()) {
		return schemas.Errorf(schemas.CodeBroken, "the layers of timeline %s do not cover its history from %s to %s", x.ID, oldest, x.Consistent)
	}
	return nil
}
