package postmaster

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pgproc"
	"github.com/pgvarve/varve/services/postgres/wal"
)

const (
	gateDraft = "varve-gate"
	// gateReach is how many segments ahead of the server a gate may stand. A farther
	// one is not needed yet, and would look like WAL that the safekeepers lack.
	gateReach = 4
)

// Gate holds up all of a server's WAL writes at the start of a segment.
//
// PostgreSQL uses a segment that it finds ready. The gate makes an empty one and takes
// a lease on it, and the kernel then blocks whoever opens it for writing. Readers go
// on, no process is signalled, and the lease ends with the agent. The kernel ends it
// too, after fs.lease-break-time (45 s); the next Hold then takes the next segment.
type Gate struct {
	home        *pgproc.Home
	segmentSize uint32

	leased *os.File // Nil while the gate is open.
	at     schemas.LSN
	// As Written last saw them: the newest segment, and the newest that holds WAL.
	newest, written schemas.LSN
}

// NewGate returns an open gate. It is not safe for concurrent use.
func NewGate(home *pgproc.Home, segmentSize uint32) *Gate {
	return &Gate{home: home, segmentSize: segmentSize}
}

// Written returns the start of the newest segment that holds any WAL.
func (g *Gate) Written() (schemas.LSN, error) {
	folder, err := g.folder()
	if err != nil {
		return g.written, err
	}
	defer folder.Close()
	entries, err := fs.ReadDir(folder.FS(), ".")
	for _, entry := range slices.Backward(entries) {
		start, ok := segmentStart(entry.Name(), g.segmentSize)
		if !ok {
			continue
		}
		if g.newest = max(g.newest, start); start <= g.written || holdsWAL(folder, entry.Name()) {
			g.written = max(g.written, start)
			break
		}
	}
	return g.written, err
}

func holdsWAL(folder *os.Root, name string) bool {
	segment, err := folder.OpenFile(name, os.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		return false
	}
	defer segment.Close()
	var magic [2]byte
	_, err = segment.ReadAt(magic[:], 0)
	return err == nil && magic != [2]byte{}
}

// Hold moves the gate to the first segment above ceiling that the server has not made.
// It follows a call of Written.
func (g *Gate) Hold(ceiling schemas.LSN) error {
	size := schemas.LSN(g.segmentSize)
	wanted := ceiling - ceiling%size + size
	switch {
	case wanted > g.written+gateReach*size:
		g.Open()
		return nil
	case g.leased != nil && g.at > g.written && g.at >= wanted:
		return nil
	}
	at := max(wanted, g.newest+size)
	leased, err := g.lease(at)
	g.Open()
	if errors.Is(err, fs.ErrExist) {
		return nil // The server got there first.
	}
	g.leased, g.at = leased, at
	return err
}

// Open lets the server go on. The empty segment stays, for it to use.
func (g *Gate) Open() {
	if g.leased != nil {
		_ = g.leased.Close() // It was not written.
		g.leased = nil
	}
}

// lease gives the segment its name last, by a link, which never replaces the server's own.
func (g *Gate) lease(at schemas.LSN) (*os.File, error) {
	folder, err := g.folder()
	if err != nil {
		return nil, err
	}
	defer folder.Close()
	draft, err := folder.OpenFile(gateDraft, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	defer func() { _ = folder.Remove(gateDraft) }() // A leftover fails one attempt.
	if err != nil {
		return nil, err
	}
	if err := errors.Join(draft.Truncate(int64(g.segmentSize)), draft.Close()); err != nil {
		return nil, err
	}
	leased, err := folder.OpenFile(gateDraft, os.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	// A lease needs no privilege while the file is still ours.
	if _, err = unix.FcntlInt(leased.Fd(), unix.F_SETLEASE, unix.F_RDLCK); err == nil {
		err = leased.Chown(g.home.Owner())
	}
	if err == nil {
		err = folder.Link(gateDraft, wal.SegmentName(at, g.segmentSize))
	}
	if err != nil {
		return nil, errors.Join(err, leased.Close())
	}
	return leased, nil
}

// folder follows no link out of the home, which the server's user can write to.
func (g *Gate) folder() (*os.Root, error) {
	home, err := os.OpenRoot(g.home.Path())
	if err != nil {
		return nil, err
	}
	defer home.Close()
	return home.OpenRoot(filepath.Join(DataDir, walDir))
}
