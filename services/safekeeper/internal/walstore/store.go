package walstore

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/durable"
	"github.com/pgvarve/varve/services/safekeeper/internal/consensus"
)

// Store is a safekeeper's folder. Calls about one timeline must not overlap.
//
//	identity
//	timelines/<tenant>-<timeline>/{control,<segment>...}
//	tombstones/<tenant>-<timeline>
//	litter/<tenant>-<timeline>    removed here, but may have left objects in the store
//	scratch/    timelines half made or half removed; emptied at each start
type Store struct {
	node                                        schemas.NodeID
	dir, timelines, tombstones, litter, scratch string
	lock                                        io.Closer
	identity                                    identity
	datasync                                    func(fd int) error
	syncDir                                     func(dir string) error
}

// Open locks dir, which it creates if need be.
func Open(dir string, node schemas.NodeID) (*Store, error) {
	lock, err := durable.Lock(dir)
	if err != nil {
		return nil, err
	}
	s := &Store{
		node: node, dir: dir, lock: lock, datasync: unix.Fdatasync, syncDir: durable.SyncDir,
		timelines: filepath.Join(dir, "timelines"), tombstones: filepath.Join(dir, "tombstones"),
		litter: filepath.Join(dir, "litter"), scratch: filepath.Join(dir, "scratch"),
	}
	err = os.RemoveAll(s.scratch)
	for _, folder := range []string{s.timelines, s.tombstones, s.litter, s.scratch} {
		// The last process may have died between a rename and its sync.
		err = errors.Join(err, durable.MkdirAll(folder, dirPerm), durable.SyncDir(folder))
	}
	if err == nil {
		err = s.loadIdentity()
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
		return c, schemas.Errorf(schemas.CodeBroken, "%s has lost its control file: check the disk, and move the timeline off this safekeeper with `varve migrate`", dir)
	}
	if err != nil {
		return c, err
	}
	if c.Node != s.node || c.Timeline != ref {
		return c, schemas.Errorf(schemas.CodeBroken, "%s holds timeline %s of safekeeper %d: give each node its own folder and id", dir, c.Timeline, c.Node)
	}
	stone, err := s.Tombstone(ref)
	if err != nil || !stone.forbids(s.node, c.State.Conf) {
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

// List returns the timelines that have a folder, in the order of their ids.
func (s *Store) List() ([]schemas.TimelineRef, error) { return refsIn(s.timelines) }

func refsIn(dir string) (refs []schemas.TimelineRef, err error) {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		var ref schemas.TimelineRef
		tenant, timeline, _ := strings.Cut(entry.Name(), "-")
		if ref.Tenant.UnmarshalText([]byte(tenant)) == nil && ref.Timeline.UnmarshalText([]byte(timeline)) == nil {
			refs = append(refs, ref)
		}
	}
	return refs, err
}

// Create makes an empty timeline, which must be absent. A crash leaves all or nothing.
func (s *Store) Create(ref schemas.TimelineRef, origin schemas.LogOrigin, conf schemas.Configuration) error {
	if err := s.checkCreation(ref, conf); err != nil {
		return err
	}
	draft, err := s.NewDraft(ref, origin, origin.Start)
	if err != nil {
		return err
	}
	defer draft.Discard()
	if err := draft.finishSegment(); err != nil {
		return err
	}
	return draft.Install(consensus.State{Conf: conf, Commit: origin.Start}, 0)
}

func (s *Store) checkCreation(ref schemas.TimelineRef, conf schemas.Configuration) error {
	if err := consensus.CheckConfiguration(conf); err != nil {
		return err
	}
	if !consensus.IsMember(conf, s.node) {
		return schemas.Errorf(schemas.CodeInvalid, "safekeeper %d is not among %v: create the timeline on its members", s.node, conf.Members)
	}
	_, err := s.CheckTombstone(ref, conf)
	return err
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
