package shelf

import (
	"os"
	"path/filepath"

	"github.com/pgvarve/varve/services/durable"
	"github.com/pgvarve/varve/services/pageserver/internal/layer"
)

// Draft is a layer file that is being written.
type Draft struct {
	*layer.Writer
	shelf *Shelf
	file  *os.File
}

// NewDraft starts a layer file. The caller must Close it.
func (s *Shelf) NewDraft() (*Draft, error) {
	if err := os.MkdirAll(s.dir, dirMode); err != nil {
		return nil, err
	}
	file, err := os.CreateTemp(s.dir, "draft-*")
	if err != nil {
		return nil, err
	}
	return &Draft{Writer: layer.NewWriter(file), shelf: s, file: file}, nil
}

// Publish syncs the file, and puts it on the shelf.
func (d *Draft) Publish(name layer.Name) (*Layer, error) {
	info, err := d.Finish(name)
	if err != nil {
		return nil, err
	}
	if err := d.file.Sync(); err != nil {
		return nil, err
	}
	if err := os.Rename(d.file.Name(), filepath.Join(d.shelf.dir, fileName(&info))); err != nil {
		return nil, err
	}
	if err := durable.SyncDir(d.shelf.dir); err != nil {
		return nil, err
	}
	return d.shelf.add(info), nil
}

// Close deletes the file, unless it was published.
func (d *Draft) Close() {
	_ = d.file.Close()           // Publish has synced all that matters.
	_ = os.Remove(d.file.Name()) // A leftover goes at the next load.
}
