package remote

import (
	"context"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/pgvarve/varve/services/objectstore"
)

const documentSuffix = ".json"

// Mirror is a store that keeps a copy, in a folder, of each document that passes through
// it. So a commit can be loaded while the store is down, and the next one costs only the
// indexes that changed. Copies are neither synced nor relied on: each is checked by its hash.
type Mirror struct {
	objectstore.Store
	Dir string
}

// Put implements objectstore.Store.
func (m Mirror) Put(ctx context.Context, key string, body io.ReadSeeker) error {
	if err := m.Store.Put(ctx, key, body); err != nil || !strings.HasSuffix(key, documentSuffix) {
		return err
	}
	if _, err := body.Seek(0, io.SeekStart); err == nil {
		if raw, err := io.ReadAll(body); err == nil {
			m.keep(raw)
		}
	}
	return nil
}

// keep syncs nothing. A copy that is lost or torn is fetched again.
func (m Mirror) keep(raw []byte) {
	if os.MkdirAll(m.Dir, 0o700) == nil {
		_ = os.WriteFile(filepath.Join(m.Dir, digest(raw)), raw, 0o600)
	}
}

// read returns a document, from its copy if that is sound.
func (m Mirror) read(ctx context.Context, ref Ref) ([]byte, error) {
	raw, err := os.ReadFile(filepath.Join(m.Dir, filepath.Base(ref.SHA256)))
	if err == nil && digest(raw) == ref.SHA256 {
		return raw, nil
	}
	if raw, err = download(ctx, m.Store, ref); err == nil {
		m.keep(raw)
	}
	return raw, err
}

// Share copies the documents of a state that another mirror has.
func (m Mirror) Share(from Mirror, state *State) {
	for name := range state.digests() {
		if _, err := os.Stat(filepath.Join(m.Dir, name)); err == nil {
			continue
		}
		if raw, err := os.ReadFile(filepath.Join(from.Dir, name)); err == nil {
			m.keep(raw)
		}
	}
}

// digests names the copies of the state's manifest and indexes.
func (s *State) digests() map[string]bool {
	names := map[string]bool{filepath.Base(s.Ref.SHA256): true}
	for _, ref := range s.Manifest.Timelines {
		names[filepath.Base(ref.SHA256)] = true
	}
	return names
}

// Trim deletes the copies that state does not need.
func (m Mirror) Trim(state *State) {
	needed := state.digests()
	entries, _ := os.ReadDir(m.Dir) // What stays goes at a later Trim.
	for _, entry := range entries {
		if !needed[entry.Name()] {
			_ = os.Remove(filepath.Join(m.Dir, entry.Name()))
		}
	}
}
