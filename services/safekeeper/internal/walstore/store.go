package walstore

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/durable"
	"github.com/pgvarve/varve/services/postgres/wal"
	"github.com/pgvarve/varve/services/safekeeper/internal/consensus"
)

// A tombstone's body is | generation 4 |.
const tombstoneMagic = "VarveTmb"

const (
	minSegmentSize = 1 << 20
	maxSegmentSize = 1 << 30
)

// Store is a safekeeper's folder. Calls about one timeline must not overlap.
//
//	timelines/<tenant>-<timeline>/{control,<segment>...}
//	tombstones/<tenant>-<timeline>
//	scratch/    timelines half made or half removed; emptied at each start
type Store struct {
	node                           schemas.NodeID
	timelines, tombstones, scratch string
	lock                           io.Closer
}

// Open locks dir, which it creates if need be.
func Open(dir string, node schemas.NodeID) (*Store, error) {
	lock, err := durable.Lock(dir)
	if err != nil {
		return nil, err
	}
	s := &Store{
		node: node, lock: lock,
		timelines: filepath.Join(dir, "timelines"), tombstones: filepath.Join(dir, "tombstones"), scratch: filepath.Join(dir, "scratch"),
	}
	err = os.RemoveAll(s.scratch)
	for _, folder := range []string{s.timelines, s.tombstones, s.scratch} {
		// The last process may have died between a rename and its sync.
		err = errors.Join(err, durable.MkdirAll(folder, dirPerm), durable.SyncDir(folder))
	}
	if err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	return s, nil
}

// Close unlocks the folder.
func (s *Store) Close() error { return s.lock.Close() }

// Dir returns a timeline's folder.
func (s *Store) Dir(ref schemas.TimelineRef) string { return filepath.Join(s.timelines, nameOf(ref)) }

func nameOf(ref schemas.TimelineRef) string { return ref.Tenant.String() + "-" + ref.Timeline.String() }

// Control reads a timeline's control file. It answers CodeNotFound only if the whole
// timeline is absent.
func (s *Store) Control(ref schemas.TimelineRef) (Control, error) {
	dir := s.Dir(ref)
	if _, err := os.Stat(dir); errors.Is(err, fs.ErrNotExist) {
		return Control{}, s.notFound(ref)
	}
	c, err := readControl(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return c, schemas.Errorf(schemas.CodeBroken, "%s has lost its control file: check the disk, and replace this safekeeper", dir)
	}
	if err != nil {
		return c, err
	}
	if c.Node != s.node || c.Timeline != ref {
		return c, schemas.Errorf(schemas.CodeBroken, "%s holds timeline %s of safekeeper %d: give each node its own folder and id", dir, c.Timeline, c.Node)
	}
	deleted, err := s.tombstone(ref)
	if err != nil || deleted < c.State.Conf.Generation {
		return c, err
	}
	if err := s.remove(ref); err != nil { // A crash cut its deletion short.
		return c, err
	}
	return Control{}, s.notFound(ref)
}

func (s *Store) notFound(ref schemas.TimelineRef) error {
	return schemas.Errorf(schemas.CodeNotFound, "safekeeper %d does not hold timeline %s: check the branch with `varve branch show`", s.node, ref)
}

// Create makes an empty timeline, which must be absent. A crash leaves all or nothing.
func (s *Store) Create(ref schemas.TimelineRef, origin schemas.LogOrigin, conf schemas.Configuration) error {
	if err := s.checkCreation(ref, origin, conf); err != nil {
		return err
	}
	draft := segments{dir: filepath.Join(s.scratch, nameOf(ref)), origin: origin}
	defer os.RemoveAll(draft.dir)
	if err := os.Mkdir(draft.dir, dirPerm); err != nil {
		return err
	}
	if err := durable.WriteFile(draft.path(origin.Start), wal.Preamble(origin), filePerm); err != nil {
		return err
	}
	control := Control{Node: s.node, Timeline: ref, Origin: origin, State: consensus.State{Conf: conf, Commit: origin.Start}}
	if err := WriteControl(draft.dir, control); err != nil {
		return err
	}
	if err := os.Rename(draft.dir, s.Dir(ref)); err != nil {
		return err
	}
	return diskFailure(s.timelines, durable.SyncDir(s.timelines))
}

func (s *Store) checkCreation(ref schemas.TimelineRef, origin schemas.LogOrigin, conf schemas.Configuration) error {
	if err := consensus.CheckConfiguration(conf); err != nil {
		return err
	}
	if !consensus.IsMember(conf, s.node) {
		return schemas.Errorf(schemas.CodeInvalid, "safekeeper %d is not among %v: create the timeline on its members", s.node, conf.Members)
	}
	if origin.Start == 0 || origin.SegmentSize < minSegmentSize || origin.SegmentSize > maxSegmentSize ||
		wal.NewScanner(origin.Start, origin.SegmentSize).Feed(nil) != nil {
		return schemas.Errorf(schemas.CodeInvalid, "no log can begin at %s in segments of %d bytes: give a record's end, and the size from pg_control", origin.Start, origin.SegmentSize)
	}
	deleted, err := s.tombstone(ref)
	if err == nil && deleted >= conf.Generation {
		return schemas.Errorf(schemas.CodeStale, "timeline %s was deleted here at generation %d: only a later generation can bring it back", ref, deleted)
	}
	return err
}

// Delete removes a timeline. The tombstone comes first, so that no late creation at
// generation or below can bring it back.
func (s *Store) Delete(ref schemas.TimelineRef, generation schemas.Generation) error {
	deleted, err := s.tombstone(ref)
	if err != nil {
		return err
	}
	if deleted < generation {
		if err := writeSealed(filepath.Join(s.tombstones, nameOf(ref)), tombstoneMagic, be.AppendUint32(nil, uint32(generation))); err != nil {
			return err
		}
	}
	return s.remove(ref)
}

// remove renames first, so that a crash cannot leave a timeline with some files gone.
func (s *Store) remove(ref schemas.TimelineRef) error {
	doomed := filepath.Join(s.scratch, nameOf(ref))
	if err := os.Rename(s.Dir(ref), doomed); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := durable.SyncDir(s.timelines); err != nil {
		return diskFailure(s.timelines, err)
	}
	return os.RemoveAll(doomed)
}

// tombstone returns the generation at which a timeline was deleted, or zero.
func (s *Store) tombstone(ref schemas.TimelineRef) (schemas.Generation, error) {
	f, err := readSealed(filepath.Join(s.tombstones, nameOf(ref)), tombstoneMagic)
	if errors.Is(err, fs.ErrNotExist) {
		return 0, nil
	}
	return schemas.Generation(f.Uint32()), err
}
