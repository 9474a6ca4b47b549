package partition

import (
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/layer"
	"github.com/pgvarve/varve/services/pageserver/internal/timeline"
)

// StoredSize returns the bytes of one timeline's committed layers, and of all timelines'.
func (a *Attachment) StoredSize(of schemas.TimelineID) (own, all int64) {
	a.mu.RLock()
	committed := a.committed
	a.mu.RUnlock()
	for id, index := range committed.Indexes {
		for _, l := range index.Layers {
			if all += l.Size; id == of {
				own += l.Size
			}
		}
	}
	return own, all
}

// LayerMap describes a timeline's own layer files, committed or not.
func (a *Attachment) LayerMap(t *timeline.Timeline) schemas.LayerMap {
	files, _ := t.Files()
	described := schemas.LayerMap{
		Partition: a.location.Partition.Index, Start: t.Origin.Start, Cutoff: t.Cutoff(), Head: t.LastRecord(),
		Layers: make([]schemas.Layer, len(files)),
	}
	for i, file := range files {
		name := file.Info().Name
		described.Layers[i] = schemas.Layer{
			Kind: kindOf(name), StartKey: name.Keys.Start.String(), EndKey: name.Keys.End.String(),
			StartLSN: name.Start, EndLSN: name.End, Size: file.Info().Size,
		}
	}
	return described
}

func kindOf(name layer.Name) schemas.LayerKind {
	switch {
	case name.Image:
		return schemas.LayerImage
	case name.Keys == layer.AllKeys():
		return schemas.LayerL0
	}
	return schemas.LayerL1
}
