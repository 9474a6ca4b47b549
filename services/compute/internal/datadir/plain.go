package datadir

import (
	"errors"
	"io"
	"os"
	"path"

	"github.com/pgvarve/varve/services/pgproc"
)

// plainFolder writes the part of PGDATA that lies on the local disk. It works through
// an os.Root because the tenant owns the folder, and could plant links in it.
type plainFolder struct {
	root     *os.Root
	uid, gid int
	made     map[string]bool // The folders that exist.
}

func newPlainFolder(home *os.Root, account *pgproc.Home) (*plainFolder, error) {
	root, err := makeRoot(home, dataFolder)
	if err != nil {
		return nil, err
	}
	p := &plainFolder{root: root, made: map[string]bool{".": true}}
	p.uid, p.gid = account.Owner()
	err = root.Lchown(".", p.uid, p.gid)
	for _, name := range []string{baseFolder, tablespaceFolder, "global", "pg_wal/archive_status"} {
		err = errors.Join(err, p.addFolder(name))
	}
	if err != nil {
		return nil, errors.Join(err, root.Close())
	}
	return p, nil
}

func makeRoot(parent *os.Root, name string) (*os.Root, error) {
	if err := parent.Mkdir(name, 0o700); err != nil {
		return nil, err
	}
	return parent.OpenRoot(name)
}

// addFolder makes a folder, and any parents it lacks.
func (p *plainFolder) addFolder(name string) error {
	if p.made[name] {
		return nil
	}
	if err := p.addFolder(path.Dir(name)); err != nil {
		return err
	}
	if err := p.root.Mkdir(name, 0o700); err != nil {
		return err
	}
	p.made[name] = true
	return p.root.Lchown(name, p.uid, p.gid)
}

// addFile makes a file, and any parents it lacks. Nothing is synced: after a crash
// the directory is made anew.
func (p *plainFolder) addFile(name string, content io.Reader) error {
	if err := p.addFolder(path.Dir(name)); err != nil {
		return err
	}
	file, err := p.root.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	if content != nil {
		_, err = io.Copy(file, content)
	}
	return errors.Join(err, file.Chown(p.uid, p.gid), file.Close())
}

// writeAt is safe for concurrent use.
func (p *plainFolder) writeAt(name string, data []byte, offset int64) error {
	file, err := p.root.OpenFile(name, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	_, err = file.WriteAt(data, offset)
	return errors.Join(err, file.Close())
}
