package timeline

import (
	"errors"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/pageserver/internal/layer"
	"github.com/pgvarve/varve/services/pageserver/internal/shelf"
)

// Source puts every value of a new timeline, with keys ascending, and returns its origin.
type Source func(put func(schemas.Key, []byte) error) (schemas.LogOrigin, error)

// WriteImages stores the partition's part of what source puts, as image layers that tile the key space.
func WriteImages(config Config, source Source) (schemas.LogOrigin, []*shelf.Layer, error) {
	w := imageWriter{config: config, share: config.Scope.Share()}
	defer w.close()
	origin, err := source(w.put)
	if err != nil {
		return origin, nil, err
	}
	if len(w.drafts) == 0 {
		return origin, nil, schemas.Errorf(schemas.CodeInvalid, "the import holds no data: send a tar of a data directory")
	}
	files, err := w.publish(origin.Start)
	if err != nil {
		return origin, nil, errors.Join(err, config.Shelf.Remove(files))
	}
	return origin, files, nil
}

// imageWriter learns the images' LSN only at the end, so their entries hold LSN zero,
// and a read takes it from the layer's name.
type imageWriter struct {
	config Config
	share  kv.Share
	drafts []*shelf.Draft
	starts []schemas.Key // Of each draft's range.
	last   schemas.Key
}

func (w *imageWriter) put(key schemas.Key, value []byte) error {
	if !w.config.Scope.has(w.share, key) {
		return nil
	}
	if len(w.drafts) > 0 && key.Compare(w.last) <= 0 {
		return schemas.Errorf(schemas.CodeInvalid, "the import gives key %s after key %s", key, w.last)
	}
	if len(w.drafts) == 0 || w.drafts[len(w.drafts)-1].Size() >= w.config.distance() {
		draft, err := w.config.newDraft(w.share)
		if err != nil {
			return err
		}
		w.drafts, w.starts = append(w.drafts, draft), append(w.starts, key)
	}
	w.last = key
	return w.drafts[len(w.drafts)-1].Add(key, kv.Version{Kind: kv.Image, Data: value})
}

func (w *imageWriter) publish(lsn schemas.LSN) (files []*shelf.Layer, err error) {
	bounds := append(w.starts, schemas.MaxKey())
	bounds[0] = schemas.Key{}
	for i, draft := range w.drafts {
		file, err := draft.Publish(layer.ImageName(layer.KeyRange{Start: bounds[i], End: bounds[i+1]}, lsn))
		if err != nil {
			return files, err
		}
		files = append(files, file)
	}
	return files, nil
}

func (w *imageWriter) close() {
	for _, draft := range w.drafts {
		draft.Close()
	}
}
