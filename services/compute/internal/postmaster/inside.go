package postmaster

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"syscall"

	"github.com/pgvarve/varve/services/pgproc"
	"github.com/pgvarve/varve/services/postgres/carried"
)

// maxFileBytes bounds a file that the agent reads. It holds the statistics of some
// 200,000 tables and indexes.
const maxFileBytes = 32 << 20

// ReadFile reads a small file of the data directory. A superuser may have put anything
// there, so it follows no link out of the home, and waits for no pipe.
func ReadFile(home *pgproc.Home, name string) ([]byte, error) {
	root, err := os.OpenRoot(home.Path())
	if err != nil {
		return nil, err
	}
	defer root.Close()
	file, err := root.OpenFile(filepath.Join(DataDir, name), os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	if !info.Mode().IsRegular() || info.Size() > maxFileBytes {
		return nil, fmt.Errorf("%s is not a plain file of at most %d MiB", name, maxFileBytes>>20)
	}
	content := bytes.NewBuffer(make([]byte, 0, info.Size()+bytes.MinRead))
	_, err = content.ReadFrom(io.LimitReader(file, maxFileBytes))
	return content.Bytes(), err
}

// WriteSettings replaces postgresql.auto.conf. It is safe while the server runs.
func WriteSettings(home *pgproc.Home, settings []byte) error {
	const draft = "settings.draft"
	root, err := os.OpenRoot(home.Path())
	if err != nil {
		return err
	}
	defer root.Close()
	file, err := root.OpenFile(draft, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(settings)
	if err = errors.Join(err, file.Chown(home.Owner()), file.Close()); err != nil {
		return err
	}
	return root.Rename(draft, filepath.Join(DataDir, carried.Settings.Path()))
}
