package shelf

import (
	"errors"
	"io"
	"os"

	"github.com/pgvarve/varve/services/pageserver/internal/layer"
)

// Spill is an ephemeral file that holds part of an in-memory layer. It has no name, so
// a crash leaves nothing of it, and it goes once nothing can reach it.
type Spill struct {
	library *Library
	handle  *os.File
	charged *int64 // Guarded by the library's lock.
	end     int64  // Of the last whole run.
}

// NewSpill returns an empty Spill.
func (s *Shelf) NewSpill() (*Spill, error) {
	handle, err := s.create("spill-*")
	if err != nil {
		return nil, err
	}
	if err := os.Remove(handle.Name()); err != nil {
		return nil, errors.Join(err, handle.Close())
	}
	l, charged := s.library, new(int64)
	spill := &Spill{library: l, handle: handle, charged: charged}
	l.locked(func() {
		linger(l, spill, func() {
			l.closing = append(l.closing, handle)
			l.charge(-*charged)
		})
	})
	return spill, nil
}

// Append adds a run, which has the form of a layer file. After an error it may be
// called again.
func (s *Spill) Append(write func(*layer.Writer) (layer.Info, error)) (*layer.File, error) {
	if _, err := s.handle.Seek(s.end, io.SeekStart); err != nil {
		return nil, err
	}
	reached := s.end
	info, err := write(layer.NewWriter(output{library: s.library, handle: s.handle, grow: func(bytes int64) {
		reached += bytes
		s.library.charge(max(0, reached-*s.charged))
		*s.charged = max(reached, *s.charged)
	}}))
	if err != nil {
		return nil, err
	}
	run, err := layer.Open(io.NewSectionReader(s, s.end, info.Size), info, s.library.cache)
	if err == nil {
		s.end += info.Size
	}
	return run, err
}

// ReadAt implements io.ReaderAt. Runs read through it, and so keep the Spill alive.
func (s *Spill) ReadAt(dst []byte, offset int64) (int, error) { return s.handle.ReadAt(dst, offset) }

// Sweep says that a Spill may have lost its last use.
func (s *Shelf) Sweep() { s.library.locked(s.library.sweepSoon) }
