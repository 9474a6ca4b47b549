package walstore

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"path/filepath"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/schemas/wire"
)

// The identity's body is | node 4 | length 4 | name | accepted 1 |.
const (
	identityName  = "identity"
	identityMagic = "VarveIdn"
)

// identity tells this folder from any that the same node had before.
type identity struct {
	name     string
	accepted bool
}

// Identity returns the folder's random name, and whether the controller has ever accepted it.
func (s *Store) Identity() (name string, accepted bool) { return s.identity.name, s.identity.accepted }

// Accept records that the controller has accepted the identity.
func (s *Store) Accept() error {
	if s.identity.accepted {
		return nil
	}
	return s.saveIdentity(identity{name: s.identity.name, accepted: true})
}

func (s *Store) loadIdentity() error {
	f, err := readSealed(filepath.Join(s.dir, identityName), identityMagic)
	if errors.Is(err, fs.ErrNotExist) {
		return s.saveIdentity(identity{name: rand.Text()})
	}
	if err != nil {
		return err
	}
	if node := schemas.NodeID(f.Uint32()); node != s.node {
		return schemas.Errorf(schemas.CodeConflict, "%s is the folder of safekeeper %d, not %d: give each node its own folder and id", s.dir, node, s.node)
	}
	s.identity = identity{name: f.Text(), accepted: f.Uint8() != 0}
	return f.Err()
}

func (s *Store) saveIdentity(id identity) error {
	body := appendFlag(wire.AppendText(be.AppendUint32(nil, uint32(s.node)), id.name), id.accepted)
	if err := writeSealed(filepath.Join(s.dir, identityName), identityMagic, body); err != nil {
		return err
	}
	s.identity = id
	return nil
}
