package walstore

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/safekeeper/internal/consensus"
)

// A tombstone's body is | generation 4 | whole 1 |.
const tombstoneMagic = "VarveTmb"

// Tombstone says under which generation a timeline was removed. Zero is none.
type Tombstone struct {
	Generation schemas.Generation
	Whole      bool // The timeline was deleted, not just this node excluded from it.
}

func (t Tombstone) forbids(node schemas.NodeID, conf schemas.Configuration) bool {
	return consensus.Buried(node, conf, t.Generation) || t.Whole && t.Generation == conf.Generation
}

// CheckTombstone refuses a new copy under conf that comes after the timeline's removal.
// It returns the generation of that removal, or zero.
func (s *Store) CheckTombstone(ref schemas.TimelineRef, conf schemas.Configuration) (schemas.Generation, error) {
	stone, err := s.Tombstone(ref)
	if err == nil && stone.forbids(s.node, conf) {
		err = schemas.Errorf(schemas.CodeStale,
			"timeline %s was removed from safekeeper %d at generation %d: only a later generation can bring it back", ref, s.node, stone.Generation)
	}
	return stone.Generation, err
}

// Delete removes a timeline. The tombstone comes first, so that no late creation or
// pull can bring it back.
func (s *Store) Delete(ref schemas.TimelineRef, stone Tombstone) error {
	old, err := s.Tombstone(ref)
	if err != nil {
		return err
	}
	if old.Generation < stone.Generation || old.Generation == stone.Generation && stone.Whole && !old.Whole {
		body := appendFlag(be.AppendUint32(nil, uint32(stone.Generation)), stone.Whole)
		if err := writeSealed(filepath.Join(s.tombstones, nameOf(ref)), tombstoneMagic, body); err != nil {
			return err
		}
	}
	// Not synced: to lose it only leaves an object until the timeline is vacuumed.
	if err := os.WriteFile(filepath.Join(s.litter, nameOf(ref)), nil, filePerm); err != nil {
		return errors.Join(err, s.remove(ref))
	}
	return s.remove(ref)
}

// Litter returns the removed timelines whose objects have not been swept.
func (s *Store) Litter() ([]schemas.TimelineRef, error) { return refsIn(s.litter) }

// Swept takes a timeline out of Litter.
func (s *Store) Swept(ref schemas.TimelineRef) error {
	return os.RemoveAll(filepath.Join(s.litter, nameOf(ref)))
}

// Tombstone returns a timeline's tombstone, which a later copy leaves in place.
func (s *Store) Tombstone(ref schemas.TimelineRef) (Tombstone, error) {
	f, err := readSealed(filepath.Join(s.tombstones, nameOf(ref)), tombstoneMagic)
	if errors.Is(err, fs.ErrNotExist) {
		return Tombstone{}, nil
	}
	return Tombstone{Generation: schemas.Generation(f.Uint32()), Whole: f.Uint8() != 0}, err
}
