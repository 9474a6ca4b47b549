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
	"github.com/pgvarve/varve/schemas"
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
	Txn        schemas.TxnID              `json:"txn"`
	BaseTxn    schemas.TxnID              `json:"base_txn,omitempty"` // The commit that this one builds on.
	Timelines  map[schemas.TimelineID]Ref `json:"timelines"`          // Each one's newest Index.
	// Deleted lists the latest deletions, so that a delayed request cannot undo one.
	Deleted []schemas.TimelineID `json:"deleted,omitempty"`
}

// Identity is what never changes about a timeline.
type Identity struct {
	ID     schemas.TimelineID `json:"timeline_id"`
	Name   string             `json:"name"`
	Origin schemas.LogOrigin  `json:"origin"`
	Parent *Parent            `json:"parent,omitempty"`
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
	Layers     []Layer     `json:"layers"` // Oldest first.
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

// check makes sure that the layers tile the timeline's history. A gap would make
// reads skip changes, and an overlap would make them apply changes twice.
func (x *Index) check() error {
	var imaged schemas.Key // Where the images so far end.
	if x.Parent != nil {
		imaged = schemas.MaxKey()
	}
	next := x.Origin.Start + 1
	for _, l := range x.Layers {
		switch name := l.Name; {
		case name.Image && name.Start == x.Origin.Start && name.Keys.Start == imaged:
			imaged = name.Keys.End
		case !name.Image && name.Start == next && name.Keys == layer.AllKeys():
			next = name.End
		default:
			return schemas.Errorf(schemas.CodeBroken, "layer %s of timeline %s does not continue the layers before it", name, x.ID)
		}
	}
	if imaged != schemas.MaxKey() || next != x.Consistent+1 {
		return schemas.Errorf(schemas.CodeBroken, "the layers of timeline %s do not cover its history up to %s", x.ID, x.Consistent)
	}
	return nil
}
