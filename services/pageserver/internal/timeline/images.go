package timeline

import (
	"errors"
	"slices"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/kv"
	"github.com/pgvarve/varve/services/pageserver/internal/layer"
	"github.com/pgvarve/varve/services/pageserver/internal/shelf"
)

// Source puts every value of a new timeline, and returns its origin. Keys ascend up to each
// kv.RunBreak, and none lies between two that follow one another in an earlier run.
type Source func(put func(schemas.Key, []byte) error) (schemas.LogOrigin, error)

// WriteImages stores the partition's part of what source puts, as image layers that tile the key space.
func WriteImages(config Config, source Source) (schemas.LogOrigin, []*shelf.Layer, error) {
	w := imageWriter{config: config, share: config.Scope.Share()}
	defer w.close()
	origin, err := source(w.put)
	if err != nil {
		return origin, nil, err
	}
	if len(w.images) == 0 {
		return origin, nil, schemas.Errorf(schemas.CodeInvalid, "the import holds no data: send a tar of a data directory")
	}
	files, err := w.publish(origin.Start)
	if err != nil {
		return origin, nil, errors.Join(err, config.Shelf.Remove(files))
	}
	return origin, files, nil
}

// imageWriter learns the images' LSN only at the end, so their entries hold LSN zero,
// and a read takes it from the layer's name. So do the layers' ranges have to wait.
type imageWriter struct {
	config Config
	share  kv.Share
	images []*image // By key. None holds a key between the first and the last of another.
	open   *image   // The one being written, if any.
	next   *image   // The one after it, if any.
}

type image struct {
	*shelf.Draft
	first, last schemas.Key
}

func (w *imageWriter) put(key schemas.Key, value []byte) error {
	switch {
	case key == kv.RunBreak():
		return w.setAside()
	case !w.config.Scope.has(w.share, key):
		return nil
	case w.open != nil && key.Compare(w.open.last) <= 0:
		return schemas.Errorf(schemas.CodeInvalid, "the import gives key %s after key %s", key, w.open.last)
	case w.open == nil || w.open.Size() >= w.config.distance() || w.next != nil && key.Compare(w.next.first) >= 0:
		if err := w.begin(key); err != nil {
			return err
		}
	}
	w.open.last = key
	return w.open.Add(key, kv.Version{Kind: kv.Image, Data: value})
}

func (w *imageWriter) begin(key schemas.Key) error {
	if err := w.setAside(); err != nil {
		return err
	}
	at, _ := slices.BinarySearchFunc(w.images, key, func(im *image, key schemas.Key) int { return im.last.Compare(key) })
	if w.next = nil; at < len(w.images) {
		if w.next = w.images[at]; key.Compare(w.next.first) >= 0 {
			return schemas.Errorf(schemas.CodeInvalid, "the import gives key %s within the run from %s to %s", key, w.next.first, w.next.last)
		}
	}
	draft, err := w.config.newDraft(w.share)
	if err != nil {
		return err
	}
	w.open = &image{Draft: draft, first: key}
	w.images = slices.Insert(w.images, at, w.open)
	return nil
}

func (w *imageWriter) setAside() error {
	open := w.open
	if w.open = nil; open == nil {
		return nil
	}
	return open.Shed()
}

func (w *imageWriter) publish(lsn schemas.LSN) (files []*shelf.Layer, err error) {
	var keys layer.KeyRange
	for i, im := range w.images {
		if keys.Start, keys.End = keys.End, schemas.MaxKey(); i+1 < len(w.images) {
			keys.End = w.images[i+1].first
		}
		file, err := im.Publish(layer.ImageName(keys, lsn))
		if err != nil {
			return files, err
		}
		files = append(files, file)
	}
	return files, nil
}

func (w *imageWriter) close() {
	for _, im := range w.images {
		im.Close()
	}
}
