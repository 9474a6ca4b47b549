package walstore

import (
	"errors"
	"io"
	"os"

	"golang.org/x/sys/unix"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/postgres/wal"
)

// Filler writes WAL that comes from elsewhere into one segment, from its Floor on. It
// touches only the bytes that it is given, so a Log may be appending further on.
type Filler struct {
	io.Writer
	file     *os.File
	datasync func(fd int) error
}

// Fill opens the segment in dir that holds lsn, and creates it if need be.
func Fill(dir string, origin schemas.LogOrigin, lsn schemas.LSN) (*Filler, error) {
	s, from := segments{dir: dir, origin: origin}, Floor(origin, lsn)
	file, err := os.OpenFile(s.path(from), os.O_RDWR|os.O_CREATE, filePerm)
	if err != nil {
		return nil, err
	}
	if err = file.Truncate(int64(s.size())); err == nil && from == origin.Start {
		_, err = file.WriteAt(wal.Preamble(origin), 0)
	}
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return &Filler{Writer: io.NewOffsetWriter(file, int64(from%s.size())), file: file, datasync: unix.Fdatasync}, nil
}

// Close makes the bytes durable, but not the file's name.
func (f *Filler) Close() error {
	err := f.datasync(int(f.file.Fd()))
	for errors.Is(err, unix.EINTR) {
		err = f.datasync(int(f.file.Fd()))
	}
	return errors.Join(err, f.file.Close())
}
