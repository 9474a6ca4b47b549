package shelf

import (
	"os"
	"path/filepath"

	"github.com/pgvarve/varve/services/durable"
	"github.com/pgvarve/varve/services/pageserver/internal/layer"
)

// Draft is a layer file that is being written. It evicts others as it grows, and never
// waits for room: a flush is what frees memory, and an upload what frees the disk.
type Draft struct {
	*layer.Writer
	shelf   *Shelf
	handle  *os.File
	charged int64
}

// NewDraft starts a layer file. The caller must Close it.
func (s *Shelf) NewDraft() (*Draft, error) {
	handle, err := s.create("draft-*")
	if err != nil {
		return nil, err
	}
	d := &Draft{shelf: s, handle: handle}
	d.Writer = layer.NewWriter(output{library: s.library, handle: handle, grow: d.grow})
	return d, nil
}

func (s *Shelf) create(pattern string) (*os.File, error) {
	if err := os.MkdirAll(s.dir, dirMode); err != nil {
		return nil, s.library.explain(err)
	}
	handle, err := os.CreateTemp(s.dir, pattern)
	return handle, s.library.explain(err)
}

// grow is called under the library's lock.
func (d *Draft) grow(bytes int64) {
	d.charged += bytes
	d.shelf.library.charge(bytes)
	d.shelf.owe(bytes)
}

// Publish syncs the file, and puts it on the shelf.
func (d *Draft) Publish(name layer.Name) (l *Layer, err error) {
	info, err := d.Finish(name)
	if err != nil {
		return nil, err
	}
	s := d.shelf
	if err := d.handle.Sync(); err != nil {
		return nil, s.library.explain(err)
	}
	path := filepath.Join(s.dir, fileName(&info))
	if err := os.Rename(d.handle.Name(), path); err != nil {
		return nil, s.library.explain(err)
	}
	if err := durable.SyncDir(s.dir); err != nil {
		_ = os.Remove(path) // A leftover goes at the next load.
		return nil, s.library.explain(err)
	}
	s.library.locked(func() {
		d.grow(-d.charged)
		l = s.add(info)
		l.file.warm()
		l.file.setUnsent(true)
		l.file.resize(info.Size)
	})
	return l, nil
}

// Close deletes the file, unless it was published.
func (d *Draft) Close() {
	_ = d.handle.Close()           // Publish has synced all that matters.
	_ = os.Remove(d.handle.Name()) // A leftover goes at the next load.
	d.shelf.library.locked(func() { d.grow(-d.charged) })
}
